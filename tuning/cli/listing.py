"""`difffilter list`"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import faults_explained

if TYPE_CHECKING:
    from difffilter import System


def list_systems(
    system: Annotated[
        str | None, typer.Argument(metavar="[SYSTEM]", help="Show this one's tunables and options.")
    ] = None,
) -> None:
    """List the built-in systems, or describe one."""
    from difffilter import systems
    from tuning.data.models import find_system

    if system is None:
        for name in systems.names():
            _outline(systems.get(name))
            print()
        print("The first filter and scenario are the defaults. For more: difffilter list SYSTEM")
        return
    with faults_explained():
        found = find_system(system)
        _outline(found)
        _details(found)
    if system in systems.names():
        print("\nPlant (--plant NAME=VALUE)")
        print_aligned(
            [[f"  {name}", _shown(value)] for name, value in systems.default_options(system).items()]
        )


def _outline(system: "System") -> None:
    swept = f" (sweeps default to {system.sweep_scenario})" if system.sweep_scenario else ""
    scenarios = ", ".join(system.scenarios) + swept
    print(f"{system.name}: {system.description}" if system.description else system.name)
    print_aligned([["  filters", ", ".join(system.filters)], ["  scenarios", scenarios]])


def _details(system: "System") -> None:
    from tuning.objective.space import Space

    for name in system.filters:
        space, own = Space(system.filter(name)), system.for_filter(name)
        score = " + ".join(f"{q.weight:.3g} {q.name}" for q in own.quantities if q.weight) or "every state"
        print(f"\nFilter {name} (--set, --vary, --freeze), scored by the {own.metric} of {score}")
        values, low, high = (space.natural(point) for point in (space.start, space.lower, space.upper))
        rows = []
        for i, label in enumerate(space.labels):
            remark = ""
            if not space.free[i]:
                remark = "frozen"
            elif not space.smooth[i]:
                remark = "search only"
            bounds = f"{low[label]:.3g} to {high[label]:.3g}"
            rows.append([f"  {label}", f"{values[label]:.4g}", space.owners[i].unit, bounds, remark])
        print_aligned(rows or [["  no tunables"]])
    if system.scenarios:
        print("\nScenarios (--option NAME=VALUE, --vary)")
        options = {name: system.scenario_options(name).items() for name in system.scenarios}
        print_aligned([[f"  {n}", " ".join(f"{k}={_shown(v)}" for k, v in o)] for n, o in options.items()])


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_shown, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
