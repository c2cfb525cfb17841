/* Executes decoded PTX, one thread after another, and checks every access to memory.
 *
 * An address carries the buffer that it was derived from, and must lie inside that one and be aligned. Each word
 * remembers who has used it: if one thread writes it and another uses it, the result on a GPU would depend on
 * their order, and that is a fault too.
 */
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef uint64_t u64;
typedef int64_t s64;

typedef struct { uint32_t reader, writer; } Users; /* a thread's number plus 1; 0 for none */
#define MANY UINT32_MAX

typedef struct { u64 start, bytes; Users *words; } Buffer;

typedef struct {
    union {
        u64 u64, b64; uint32_t u32, b32; uint16_t u16, b16;
        s64 s64; int32_t s32; int16_t s16;
        double f64; float f32;
    };
    Buffer *buffer;
} Register;

enum { ALWAYS, NOTHING, TID, CTAID, NCTAID, ARGUMENT, CONSTANTS };

typedef struct { int32_t name, guard, negated, d, a, b, c; } Instruction;
typedef struct { Instruction *code; u64 *registers, register_count, constants, constant_bytes, most_threads; } Program;

static Buffer buffers[256], *table; /* all addresses come from the table */
static int buffer_count;
static uint32_t thread;
static jmp_buf on_fault;
char fault[200];

/* The next launch may use these bytes. */
void stand_in_allow(u64 start, u64 bytes) {
    if (bytes && buffer_count < 256)
        buffers[buffer_count++] = (Buffer){start, bytes, calloc(bytes / 4 + 1, sizeof(Users))};
}

static void forget_buffers(void) {
    while (buffer_count) free(buffers[--buffer_count].words);
}

/* Of two views that begin together, the longer. */
static Buffer *buffer_starting_at(u64 address) {
    Buffer *found = NULL;
    for (Buffer *each = buffers; each < buffers + buffer_count; each++)
        if (each->start == address && (!found || each->bytes > found->bytes)) found = each;
    return found;
}

static void stop(const char *cause, s64 offset) {
    snprintf(fault, sizeof fault, "thread %u: %s (byte %lld)", thread - 1, cause, (long long)offset);
    longjmp(on_fault, 1);
}

static void *checked(const Register *base, s64 offset, unsigned bytes, int writing) {
    u64 address = base->u64 + offset;
    Buffer *buffer = base->buffer;
    if (!buffer) stop("an address of no buffer", address);
    u64 place = address - buffer->start;
    if (place >= buffer->bytes || place + bytes > buffer->bytes) stop("outside its buffer", place);
    if (address % bytes) stop("misaligned", place);
    for (Users *word = buffer->words + place / 4; word < buffer->words + (place + bytes) / 4; word++) {
        if (word->writer && word->writer != thread) stop("a race with a thread that writes", place);
        if (writing && word->reader && word->reader != thread) stop("a race with a thread that reads", place);
        if (writing) word->writer = thread;
        else word->reader = word->reader && word->reader != thread ? MANY : thread;
    }
    return (void *)address;
}

static void load(Register *target, const Register *base, s64 offset, unsigned bytes) {
    void *address = checked(base, offset, bytes, 0);
    int from_table = base->buffer == table;
    target->u64 = bytes == 8 ? *(u64 *)address : *(uint32_t *)address;
    target->buffer = from_table ? buffer_starting_at(target->u64) : NULL;
}

static void store(const Register *source, const Register *base, s64 offset, unsigned bytes) {
    memcpy(checked(base, offset, bytes, 1), &source->u64, bytes);
}

static void run_thread(const Instruction *code, Register *registers) {
    u64 next = 0, returns[16], depth = 0;
    for (;;) {
        const Instruction *now = code + next++;
        if ((int)(registers[now->guard].u64 & 1) == now->negated) continue;
        Register *d = registers + now->d, *a = registers + now->a, *b = registers + now->b, *c = registers + now->c;
        switch (now->name) {
#include "instructions.inc"
        }
    }
}

/* Returns whether all went well. If not, `fault` says why. */
static int run_grid(const Program *program, unsigned blocks, unsigned threads, u64 argument) {
    Register *registers = calloc(program->register_count, sizeof(Register));
    for (u64 i = 0; i < program->register_count; i++) registers[i].u64 = program->registers[i];
    stand_in_allow(program->constants, program->constant_bytes);
    registers[CONSTANTS] = (Register){.u64 = program->constants, .buffer = buffer_starting_at(program->constants)};
    registers[ARGUMENT] = (Register){.u64 = argument, .buffer = buffer_starting_at(argument)};
    table = registers[ARGUMENT].buffer;
    registers[NCTAID].u64 = blocks;
    fault[0] = 0;
    if (!setjmp(on_fault))
        for (thread = 1; thread <= blocks * threads; thread++) {
            registers[CTAID].u64 = (thread - 1) / threads;
            registers[TID].u64 = (thread - 1) % threads;
            run_thread(program->code, registers);
        }
    free(registers);
    forget_buffers();
    return !fault[0];
}
