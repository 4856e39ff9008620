"""Queries and honesty, ours beside the peers'.

    python -m experiments.benchmark study=peers

The studies are in experiments/conf/study/. Each finished run is kept in `results`, so the same command resumes, and
studies share runs. Delete that folder after changing the code.
"""

import json
import multiprocessing
from itertools import product
from pathlib import Path

import hydra
from omegaconf import DictConfig, OmegaConf

from adaptsurr.reporting.tracking import TrackedRun
from experiments import summary
from experiments.runs import PEERS, Run, execute


def planned(config: DictConfig) -> list[Run]:
    runs = [
        Run(problem, method, rtol, seed, part.get("budget", 100))
        for part in config.study.parts
        for problem, method, rtol in product(part.problems, part.methods, part.rtols)
        for seed in _seeds(config, part, method)
    ]
    return list(dict.fromkeys(runs))


def _seeds(config: DictConfig, part: DictConfig, method: str) -> range:
    first = config.first_seed + part.get("first_seed", 0)
    return range(first, first + (1 if method == "direct" else config.seeds or part.seeds))


def keep(job: tuple[Run, Path]) -> str:
    run, path = job
    scratch = path.with_suffix(".part")
    scratch.write_text(json.dumps(execute(run)))
    scratch.replace(path)  # so that an interrupted run leaves no half record
    return run.name


@hydra.main(config_path="conf", config_name="benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    folder, name = Path(config.results), config.study.name
    folder.mkdir(parents=True, exist_ok=True)
    paths = {run: folder / f"{run.name}.json" for run in planned(config)}
    # Seed by seed, so that a study cut short still covers every problem.
    missing = sorted(
        ((run, path) for run, path in paths.items() if not path.exists()), key=lambda job: job[0].seed % 1000
    )
    with multiprocessing.get_context("spawn").Pool(config.workers) as pool:
        for done, finished in enumerate(pool.imap_unordered(keep, missing), 1):
            print(f"{done}/{len(missing)} {finished}", flush=True)

    records = [json.loads(path.read_text()) for path in paths.values()]
    tables, files = [summary.own_stop_table(records)], [folder / f"{name}.md"]
    if any(record["traits"] for record in records):
        tables.append(summary.trait_table(records))
    if any(record["method"] in PEERS for record in records):
        tables.append(summary.peer_table(records))
        files.append(folder / f"{name}.png")
        summary.plot_curves(records, files[-1])
    files[0].write_text("\n\n".join(tables) + "\n")
    print(files[0].read_text())

    tracked = TrackedRun("benchmark", name, {"study": OmegaConf.to_container(config.study)})
    converged = [record for record in records if record.get("status") == "converged"]
    held = sum(record["error"] <= record["bound"] for record in converged)
    tracked.log_metrics({"runs": len(records), "converged": len(converged), "bound_held": held})
    (folder / f"{name}.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    tracked.log_files([*files, folder / f"{name}.jsonl"])
    tracked.end()


if __name__ == "__main__":
    main()
