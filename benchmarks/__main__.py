"""Run the groups, and print one table."""

from pathlib import Path

import click

from benchmarks import (
    ages,
    chains,
    curves,
    dynamic_trees,
    editor,
    formulas,
    gains,
    independent,
    integrals,
    rare,
    simulation,
    sizes,
    start,
    studies,
    tables,
    trees,
    uncertainty,
)
from benchmarks.harness import Bench, BenchmarkError
from benchmarks.table import Row, table

GROUPS = {
    "gains": gains.run,
    "sizes": sizes.run,
    "integrals": integrals.run,
    "formulas": formulas.run,
    "start": start.run,
    "editor": editor.run,
    "curves": curves.run,
    "simulation": simulation.run,
    "workers": simulation.run_workers,
    "rare": rare.run,
    "ages": ages.run,
    "independent": independent.run,
    "tables": tables.run,
    "studies": studies.run,
    "uncertainty": uncertainty.run,
    "chains": chains.run,
    "trees": trees.run,
    "dynamic": dynamic_trees.run,
}


@click.command(epilog=f"The groups are {', '.join(GROUPS)}.")
@click.argument("groups", nargs=-1, type=click.Choice(list(GROUPS)), metavar="[GROUP]...")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True, help="Runs of each short work.")
@click.option("--tiny", is_flag=True, help="Check the answers at tiny sizes.")
@click.option(
    "--prism",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    metavar="FOLDER",
    help="Run the group chains on this folder's cluster, kanban and tandem, and not on our own family.",
)
@click.option(
    "--galileo",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    metavar="FOLDER",
    help="Run the group dynamic on this folder's .dft files, and not on our own families.",
)
@click.option(
    "--open-psa",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    metavar="FOLDER",
    help="Run the group trees on this folder's .xml files, each with one top, and not on our own family.",
)
def main(
    groups: tuple[str, ...], rounds: int, tiny: bool, prism: Path | None, galileo: Path | None, open_psa: Path | None
) -> None:
    """Measure each GROUP, or all. The exit code is 1 if answers differ or a work fails."""
    bench = Bench(rounds, tiny, prism, galileo, open_psa)
    rows: list[Row] = []
    failed = False
    for group in dict.fromkeys(groups or GROUPS):
        try:
            for row in GROUPS[group](bench):
                click.echo(f"measured {row.work}", err=True)
                rows.append(row)
        except BenchmarkError as error:
            click.echo(f"error in {group}: {error}", err=True)
            failed = True
    click.echo(table(rows))
    for peer in sorted(bench.missing):
        click.echo(f"\nSkipped {peer}, which is not installed: pip install -e '.[benchmarks]'")
    if not failed:
        click.echo("\nAll answers agree.")
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
