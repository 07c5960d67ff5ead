"""Prints the figures of docs/performance.md. Run it on an otherwise idle machine."""

import os
import sys

from dream_mpi.engine.mpi.launcher import default_to_one_thread


def main(names: list[str]) -> int:
    """Runs the named benchmarks, or all of them. Returns 1 if a figure misses its goal."""
    default_to_one_thread()
    os.environ.setdefault("UCX_TLS", "self,sm")  # all ranks are on this machine
    from benchmarks import (
        case_studies,
        coupling,
        efficiency,
        engine,
        evidence,
        joins,
        likelihood_free,
        long_jobs,
        models,
        piecewise,
        reporting,
        scaling,
    )
    from benchmarks.harness import CannotRun
    from benchmarks.learned import figures as learned
    from benchmarks.rounds.figures import rounds, rounds256, rounds_laptop
    from benchmarks.verdicts.calibration import calibration
    from benchmarks.verdicts.figures import verdicts, verdicts_peers

    benchmarks = (
        *(rounds, rounds_laptop, rounds256),
        *(verdicts, verdicts_peers, calibration),
        *(efficiency.efficiency, efficiency.other_targets, efficiency.cpu_efficiency),
        *(efficiency.evidence, scaling.uneven, scaling.few_chains, scaling.scaling),
        *(engine.overhead, engine.throughput, engine.speedup, models.simulators),
        *(long_jobs.ranks256, long_jobs.length, long_jobs.resuming, long_jobs.start_up),
        *(coupling.external, coupling.isolated, coupling.reading),
        *(joins.joining, joins.matching, joins.large_workbook),
        *(case_studies.two_modes, case_studies.student_100, case_studies.model_averaging),
        *(
            likelihood_free.abc_peer,
            likelihood_free.abc_memory,
            likelihood_free.abc_tables,
            likelihood_free.abc_dimensions,
            likelihood_free.abc_data,
        ),
        *(learned.sbibm, learned.learned_growth, learned.learned_coverage, learned.learned_data),
        *(piecewise.piecewise_accuracy, piecewise.piecewise_speed, piecewise.piecewise_predators),
        *(evidence.game_families, evidence.game_peer, evidence.game_watersheds),
        *(reporting.large_report, reporting.quick_help),
    )
    known = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if unknown := set(names) - set(known):
        print(f"No benchmark {unknown.pop()!r}. Choose from: {', '.join(known)}.", file=sys.stderr)
        return 2
    missed, skipped = False, []
    print("| Benchmark | Figure | Measured | Goal |\n|---|---|---|---|")
    for name in names or known:
        try:
            for figure in known[name]():
                goal = figure.goal + ("" if figure.met else " (MISSED)")
                print(f"| `{name}` | {figure.name} | {figure.value} | {goal} |", flush=True)
                missed |= not figure.met
        except CannotRun as reason:
            print(f"| `{name}` | SKIPPED | {reason} | |", flush=True)
            skipped.append(name)
    if skipped:
        print(f"Skipped: {', '.join(skipped)}. The table says why.", file=sys.stderr)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
