"""`cellwatch train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.cli.understood import saying_what_was_read
from cellwatch.errors import CellwatchError


def train(
    out: Annotated[Path, Option(metavar="PROFILE.toml", help="The profile to write.")],
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE...", help="Recordings, or the folder of a replay or of `serve`."),
    ] = None,
    broker: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Read its cycles topic, in place of files.")
    ] = None,
    only: Annotated[
        str, Option(metavar="PATTERN", help="Learn from the cell ids that match, as in 'site1-*'.")
    ] = "*",
    report: Annotated[bool, Option(help="Write PROFILE.train.html beside it.")] = True,
    config: options.CellConfig = options.GROUP,
    columns: options.Columns = None,
) -> None:
    """Learn how a type of cell ages, from cells or packs that have."""
    if bool(files) == bool(broker):
        raise CellwatchError("give either files or folders to learn from, or --broker")

    from cellwatch.cli.progress import progress_bar
    from cellwatch.config.profiles import save_profile
    from cellwatch.lab.train import learn
    from cellwatch.lab.train.input import read_cycles, read_cycles_topic
    from cellwatch.lab.train.report import summary, write_report
    from cellwatch.notify.database import FILE
    from cellwatch.site.store import read_records

    chosen = config.load(input__columns=columns, kafka__broker=broker)
    base = chosen.load()
    with saying_what_was_read(), progress_bar("Reading") as progress:
        if files:
            sites = [path for path in files if (path / FILE).is_file()]
            kept = (record for site in sites for record in read_records(site, "cycles"))
            others = [path for path in files if path not in sites]
            events, rejected = read_cycles(others, chosen.input, base, progress, only, kept)
        else:
            events, rejected = read_cycles_topic(chosen.kafka, only)
    if not events and only != "*":
        raise CellwatchError(f"no cycle is of a cell whose id matches {only!r}")
    with progress_bar("Learning") as progress:
        training = learn.train(events, base, progress)
    save_profile(training.profile, out)
    print("\n".join(summary(training, rejected)))
    print(f"Wrote {out}")
    if report:
        page = write_report(out.with_suffix(".train.html"), training, rejected)
        print(f"Wrote {page}")
    print(
        f"Restart `serve` or the workers with --profile {out}. They keep their state, if they "
        f"too had {base.chemistry.upper()} cells of {base.capacity_ah:g} Ah."
    )
