"""Measure jaxqn beside its peers, and write the tables in docs/benchmarks/."""

import argparse
import importlib
import importlib.metadata
import os
import re

# Each has SECTIONS: functions of a Runner, which yield the name and the text of each of their tables.
MODULES = (
    *("first_answer", "iteration_time", "small_solves", "batches", "large_problems", "optax_loops", "derivatives"),
    *("success", "evaluations", "paper_claims", "real_data", "least_squares", "l1_penalties", "roots"),
    "intervals",
    "sparse",
    *("constrained_evaluations", "constrained_time", "peer_tests"),
)


def main():
    # Before NumPy loads: SciPy's BLAS would otherwise fight XLA for the cores.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    tqdm, runs, tools = map(importlib.import_module, ("tqdm", "bench.runs", "bench.tools"))
    modules = (importlib.import_module(f"bench.{name}") for name in MODULES)
    sections = {section.__name__: section for module in modules for section in module.SECTIONS}
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(sections)}")
    parser.add_argument("--reuse", action="store_true", help="keep the evaluation counts of an earlier run")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")

    runs.configure()
    progress = tqdm.tqdm(arguments.sections or list(sections), unit="section")
    runner = runs.Runner(arguments.reuse, progress.set_postfix_str)
    for name in progress:
        progress.set_description(name)
        for key, text in sections[name](runner):
            progress.write(f"\n{key}\n{text}")
            caption = f"\n\nJAX {importlib.metadata.version('jax')}." * text.startswith("|")
            write(tools.DOCS / "benchmarks", key, text + caption)


def write(folder, key, text):
    """Replace what stands between the two markers of a table, on the one page that has them."""
    markers = re.compile(rf"(<!-- {key} -->\n).*?(<!-- end -->)", re.S)
    pages = {path: path.read_text(encoding="utf-8") for path in folder.glob("*.md")}
    ((path, page),) = ((path, page) for path, page in pages.items() if markers.search(page))
    path.write_text(markers.sub(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page), encoding="utf-8")


if __name__ == "__main__":
    main()
