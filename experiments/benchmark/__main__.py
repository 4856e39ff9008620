"""The benchmark's command: plan a study's runs, execute those without a record, and report on them all."""

import json
import multiprocessing
from itertools import product
from pathlib import Path

import hydra
from omegaconf import DictConfig, OmegaConf

from adaptsurr.reporting.tracking import TrackedRun
from experiments.benchmark import summary
from experiments.benchmark.peers import PEERS
from experiments.benchmark.runs import Run, execute_and_keep
from experiments.measuring import Record, read_record

_DEFAULT_BUDGET = 100
_SEED_BLOCK = 1000  # parts that need different problems start their seeds at multiples of this


def planned_runs(config: DictConfig) -> list[Run]:
    """Return each run of the study once, in the order of its parts."""
    runs = [
        Run(problem, method, rtol, seed, budget=part.get("budget", _DEFAULT_BUDGET))
        for part in config.study.parts
        for problem, method, rtol in product(part.problems, part.methods, part.rtols)
        for seed in _seeds(config, part, method)
    ]
    return list(dict.fromkeys(runs))


def _seeds(config: DictConfig, part: DictConfig, method: str) -> range:
    first = config.first_seed + part.get("first_seed", 0)
    if method == "direct":  # nothing in it is random
        return range(first, first + 1)
    return range(first, first + (config.seeds or part.seeds))


def _execute_missing(paths: dict[Run, Path], workers: int) -> None:
    # Seed by seed, so that a study cut short still covers every problem.
    in_order = sorted(paths, key=lambda run: run.seed % _SEED_BLOCK)
    jobs = [(run, paths[run]) for run in in_order if not paths[run].exists()]
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        for done, name in enumerate(pool.imap_unordered(execute_and_keep, jobs), 1):
            print(f"{done}/{len(jobs)} {name}", flush=True)


def _write_report(records: list[Record], folder: Path, name: str) -> list[Path]:
    """Print the study's tables, and return the files that hold them, the records and any plot."""
    tables_path = folder / f"{name}.md"
    records_path = folder / f"{name}.jsonl"
    files = [tables_path, records_path]
    tables = [summary.convergence_table(records)]
    if any(record["traits"] for record in records):
        tables.append(summary.trait_table(records))
    if any(record["method"] in PEERS for record in records):
        tables.append(summary.peer_table(records))
        plot_path = folder / f"{name}.png"
        summary.plot_curves(records, plot_path)
        files.append(plot_path)
    tables_path.write_text("\n\n".join(tables) + "\n")
    records_path.write_text("".join(json.dumps(record) + "\n" for record in records))
    print(tables_path.read_text())
    return files


def _track(study: DictConfig, records: list[Record], files: list[Path]) -> None:
    converged = summary.converged(records)
    tracked = TrackedRun("benchmark", study.name, {"study": OmegaConf.to_container(study)})
    tracked.log_metrics({"runs": len(records), "converged": len(converged), "bound_held": summary.held(converged)})
    tracked.log_files(files)
    tracked.end()


@hydra.main(config_path="conf", config_name="benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    folder = Path(config.results)
    folder.mkdir(parents=True, exist_ok=True)
    paths = {run: folder / f"{run.name}.json" for run in planned_runs(config)}
    _execute_missing(paths, config.workers)
    records = [read_record(path) for path in paths.values()]
    files = _write_report(records, folder, config.study.name)
    _track(config.study, records, files)


if __name__ == "__main__":
    main()
