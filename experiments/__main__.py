"""The command that runs the experiments. Each is a module whose `run(lab)` yields claims and tables."""

import importlib
import time
from pathlib import Path

import click

_HERE = Path(__file__).resolve().parent
EXPERIMENTS = {
    f"{paper}-{script.stem}".replace("_", "-"): f"{paper}.{script.stem}"
    for paper in ("impatience", "psephos", "split_cache")
    for script in sorted((_HERE / paper).glob("[!_]*.py"))
}
_PATH = click.Path(exists=True, path_type=Path)


@click.command(context_settings={"help_option_names": ["-h", "--help"]}, epilog="\b\n" + "\n".join(EXPERIMENTS))
@click.argument("names", nargs=-1)
@click.option("--quick", is_flag=True, help="Only exercise the code, on short runs and made-up traces.")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=_HERE / "output",
    help="The folder for stores, figures and reports; by default experiments/output.",
)
@click.option("--resume", is_flag=True, help="Keep what the stores in that folder hold, and do only the rest.")
@click.option("--write-docs", is_flag=True, help="Write the results into docs/papers.md and docs/figures.")
@click.option("--infocom", type=_PATH, help="The Haggle contacts of Infocom 2006.")
@click.option("--cabspotting", type=_PATH, help="A day of Cabspotting positions, for about 50 cabs.")
@click.option("--workplace", type=_PATH, help="The SocioPatterns workplace contacts.")
@click.option("--departments", type=_PATH, help="The department of each person in them.")
@click.option("--web-log", type=_PATH, help="A web server's or proxy's log.")
def main(names: tuple[str, ...], quick: bool, output: Path, resume: bool, write_docs: bool, **paths: Path) -> None:
    """Reproduce the papers: every experiment, or those whose names start with one of NAMES."""
    for name in names:
        if not any(known.startswith(name) for known in EXPERIMENTS):
            raise click.UsageError(f"there is no experiment {name!r}; use one of: {', '.join(EXPERIMENTS)}")
    if quick and write_docs:
        raise click.UsageError("the figures of a quick run mean nothing; leave out --quick or --write-docs")

    import claims
    import page
    from lab import Lab, Skipped
    from quick import compile_hastily

    import jaxcache as jc

    if quick:
        compile_hastily()
    output.mkdir(parents=True, exist_ok=True)
    for name, module in EXPERIMENTS.items():
        if names and not name.startswith(names):
            continue
        began = time.perf_counter()
        lab = Lab(output, quick, resume, {key.replace("_", "-"): path for key, path in paths.items()})
        try:
            findings = list(importlib.import_module(module).run(lab))
        except Skipped as reason:
            click.echo(f"## {name}\n\nSkipped: {reason}.\n")
            continue
        except jc.InputError as error:
            raise click.UsageError(f"{name}: {error}") from None
        text = claims.markdown(findings)
        heading = f"## {name}{' (a quick run: its figures and verdicts mean nothing)' * quick}"
        report = "\n\n".join(filter(None, [heading, text, *(f"![]({figure.name})" for figure in lab.figures)])) + "\n"
        (output / f"{name}.md").write_text(report, encoding="utf-8")
        click.echo(report)
        click.echo(f"{name} took {time.perf_counter() - began:.0f} s", err=True)
        if write_docs:
            page.write(name, text, lab.figures)


if __name__ == "__main__":
    main()
