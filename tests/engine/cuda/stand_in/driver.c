/* A stand-in for NVIDIA's driver library, with two small GPUs whose memory is the host's.
 *
 * It includes NVIDIA's header, so its names and signatures are the real ones. It refuses what the header says
 * that the driver refuses: calls before cuInit, without a current context, or in another GPU's.
 */
#include <cuda.h>

#include "machine.h"

#define DEVICES 2
#define REQUIRE(condition, error) if (!(condition)) return CUDA_ERROR_##error
#define REQUIRE_DEVICE(device) \
    REQUIRE(initialised, NOT_INITIALIZED); REQUIRE(0 <= (device) && (device) < DEVICES, INVALID_DEVICE)
#define REQUIRE_CONTEXT REQUIRE(initialised, NOT_INITIALIZED); REQUIRE(depth, INVALID_CONTEXT)

struct CUctx_st { int retained; };
struct CUfunc_st { Program program; CUcontext context; };
struct CUmod_st { struct CUfunc_st kernel; };

static int initialised, running;
static struct CUctx_st primary[DEVICES];
static _Thread_local CUcontext stack[8];
static _Thread_local int depth;

/* Set and read by the tests. */
int (*decode)(const char *ptx, Program *program, char *log, size_t log_bytes);
size_t memory_bytes = 1 << 30;
u64 launches, modules, last_blocks, last_stream, last_device;
int stand_in_context_depth(void) { return depth; }

CUresult cuInit(unsigned flags) {
    REQUIRE(flags == 0, INVALID_VALUE);
    initialised = 1;
    return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char **name) {
#define NAMED(each) case CUDA_ERROR_##each: *name = "CUDA_ERROR_" #each; return CUDA_SUCCESS
    switch (error) {
        NAMED(INVALID_VALUE); NAMED(NOT_INITIALIZED); NAMED(INVALID_DEVICE); NAMED(INVALID_CONTEXT);
        NAMED(INVALID_HANDLE); NAMED(INVALID_PTX); NAMED(NOT_FOUND); NAMED(ILLEGAL_ADDRESS);
    default: *name = NULL; return CUDA_ERROR_INVALID_VALUE;
    }
}

CUresult cuDriverGetVersion(int *version) {
    *version = CUDA_VERSION;
    return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice *device, int ordinal) {
    REQUIRE_DEVICE(ordinal);
    *device = ordinal;
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char *name, int length, CUdevice device) {
    REQUIRE_DEVICE(device);
    snprintf(name, length, "Stand-in %d", device);
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
    REQUIRE_DEVICE(device);
    switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: *value = 2; return CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: *value = 8; return CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: *value = 6; return CUDA_SUCCESS;
    default: return CUDA_ERROR_INVALID_VALUE;
    }
}

CUresult cuDeviceTotalMem(size_t *bytes, CUdevice device) {
    REQUIRE_DEVICE(device);
    *bytes = memory_bytes;
    return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
    REQUIRE_DEVICE(device);
    *context = primary + device;
    (*context)->retained = 1;
    return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
    REQUIRE((context == primary || context == primary + 1) && context->retained && depth < 8, INVALID_CONTEXT);
    stack[depth++] = context;
    return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext *context) {
    REQUIRE_CONTEXT;
    *context = stack[--depth];
    return CUDA_SUCCESS;
}

CUresult cuCtxSynchronize(void) {
    REQUIRE_CONTEXT;
    running = 0;
    return CUDA_SUCCESS;
}

CUresult cuModuleLoadDataEx(CUmodule *module, const void *image, unsigned count, CUjit_option *options, void **values) {
    REQUIRE_CONTEXT;
    char *log = NULL;
    size_t log_bytes = 0;
    for (unsigned i = 0; i < count; i++) {
        if (options[i] == CU_JIT_ERROR_LOG_BUFFER) log = values[i];
        else if (options[i] == CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES) log_bytes = (size_t)values[i];
        else return CUDA_ERROR_INVALID_VALUE;
    }
    Program program;
    REQUIRE(decode(image, &program, log, log_bytes), INVALID_PTX);
    *module = malloc(sizeof **module);
    (*module)->kernel = (struct CUfunc_st){program, stack[depth - 1]};
    modules++;
    return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
    REQUIRE_CONTEXT;
    REQUIRE(!strcmp(name, "kernel"), NOT_FOUND);
    *function = &module->kernel;
    return CUDA_SUCCESS;
}

CUresult cuModuleUnload(CUmodule module) {
    REQUIRE_CONTEXT;
    REQUIRE(module->kernel.context == stack[depth - 1] && !running, INVALID_HANDLE);
    free(module);
    modules--;
    return CUDA_SUCCESS;
}

CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, CUfunction function, int threads, size_t shared) {
    REQUIRE_CONTEXT;
    REQUIRE(function->context == stack[depth - 1], INVALID_HANDLE);
    REQUIRE(threads > 0 && shared == 0, INVALID_VALUE);
    *blocks = 1;
    return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned blocks_y, unsigned blocks_z, unsigned threads,
                        unsigned threads_y, unsigned threads_z, unsigned shared, CUstream stream, void **arguments,
                        void **extra) {
    REQUIRE_CONTEXT;
    REQUIRE(function->context == stack[depth - 1], INVALID_HANDLE);
    REQUIRE(blocks && threads && threads <= function->program.most_threads, INVALID_VALUE);
    REQUIRE(blocks_y * blocks_z * threads_y * threads_z == 1 && !shared && arguments && !extra, INVALID_VALUE);
    running = 1, launches++, last_blocks = blocks, last_stream = (u64)stream, last_device = function->context - primary;
    REQUIRE(run_grid(&function->program, blocks, threads, *(u64 *)arguments[0]), ILLEGAL_ADDRESS);
    return CUDA_SUCCESS;
}
