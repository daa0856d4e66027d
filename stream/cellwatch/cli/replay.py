"""`cellwatch replay`."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.cli.understood import counted, say, saying_what_was_read
from cellwatch.errors import CellwatchError

if TYPE_CHECKING:
    from cellwatch.config.settings import Settings
    from cellwatch.lab.replay import Summary
    from cellwatch.verdict.judge import Verdict

_SHOWN_PACKS = 5
_TOPIC = "From a topic, in place of files"
_BOUND = "OFFSET_OR_TIME"


class Format(StrEnum):
    JSONL = "jsonl"
    PARQUET = "parquet"
    CSV = "csv"


def replay(
    files: Annotated[
        list[Path] | None, Argument(metavar="FILE...", help="Recordings, in any known format.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where the records go.")] = None,
    form: Annotated[
        Format, Option("--format", help="Parquet and CSV are flat tables, with readable times.")
    ] = Format.JSONL,
    every: options.Every = None,
    report: Annotated[bool, Option(help="Write report.html too.")] = True,
    cores: Annotated[
        int | None,
        Option(min=1, max=64, help="Share the packs among so many. By default a long replay does."),
    ] = None,
    columns: options.Columns = None,
    config: options.CellConfig = options.GROUP,
    broker: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The Kafka broker.", rich_help_panel=_TOPIC)
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar=_BOUND, help="Start here.", rich_help_panel=_TOPIC)
    ] = None,
    end: Annotated[
        str | None, Option("--to", metavar=_BOUND, help="Stop before this.", rich_help_panel=_TOPIC)
    ] = None,
    to_prefix: Annotated[
        str | None, Option(help="Write to topics with this prefix.", rich_help_panel=_TOPIC)
    ] = None,
) -> None:
    """Run recordings through the estimators, exactly as a worker would."""
    if bool(files) == bool(broker):
        raise CellwatchError("give either files to replay, or --broker to replay its telemetry")
    if files and (start or end or to_prefix):
        raise CellwatchError("--from, --to and --to-prefix need --broker")
    if out is None and to_prefix is None:
        raise CellwatchError("say where the records go, with --out DIR")
    if out is None and form != Format.JSONL:
        raise CellwatchError("--format needs --out DIR")

    settings = config.load(every_s=every, input__columns=columns, kafka__broker=broker)
    if out is None:
        return _replay_topic(settings, start, end, None, to_prefix)

    from cellwatch.lab.hindsight.packs import verdicts_of
    from cellwatch.wire.folder import check_folder, writing_as

    check_folder(out, form, files or ())
    profiles, summary = settings.profiles(), None
    with writing_as(form, out, settings.input.zone()) as folder:
        if files:
            summary = _replay_files(files, settings, folder, out, cores)
        else:
            _replay_topic(settings, start, end, folder, to_prefix)
        verdicts = verdicts_of(folder, profiles)
        if summary:
            strings = {v.pack.pack_id for v in verdicts if v.pack.is_string}
            _print_summary(summary, settings, out, strings)
        _print_verdicts(verdicts)
        if summary:
            judged = {cell for v in verdicts for cell in v.pack.cells or [v.pack.pack_id]}
            for doubt in summary.doubts(profiles, judged):
                print(f"Check: {doubt}")
        if report:
            from cellwatch.lab.hindsight.report import write_report

            print(f"Report: {write_report(folder, profiles, verdicts, out / 'report.html')}")
        else:
            (out / "report.html").unlink(missing_ok=True)  # an earlier run's would mislead


def _replay_topic(
    settings: "Settings", start: str | None, end: str | None, out: Path | None, prefix: str | None
) -> None:
    from cellwatch.kafka.topic_replay import replay_topic

    counts = replay_topic(settings, start=start, end=end, out=out, to_prefix=prefix)
    print(f"Replayed {counts.pop('telemetry'):,} messages: {_listed(counts)}.")


def _replay_files(
    files: list[Path], settings: "Settings", folder: Path, out: Path, cores: int | None
) -> "Summary":
    from cellwatch.cli.progress import progress_bar
    from cellwatch.lab.replay import replay_files

    with saying_what_was_read(), progress_bar("Replaying") as progress:
        summary = replay_files(files, settings, folder, progress, cores)
    if summary.samples and summary.rejected and not summary.records["estimates"]:
        reason = summary.rejected.most_common(1)[0][0]
        (out / "report.html").unlink(missing_ok=True)  # an earlier run's would mislead
        raise CellwatchError(f"no row can be used. {summary.examples[reason][1]}")
    return summary


def _print_summary(summary: "Summary", settings: "Settings", out: Path, strings: set[str]) -> None:
    from cellwatch.verdict.facts import label_ah
    from cellwatch.verdict.wordings import label_of

    default = settings.load()
    used = f"{default.name}, {label_ah(default):g} Ah, cut-off {default.cutoff_v:g} V"
    kinds = {"string": len(strings), "cell": summary.cells - len(strings)}
    cells = " and ".join(counted(n, what) for what, n in kinds.items() if n > 0) or "0 cells"
    read = f"{summary.samples:,} samples" if summary.samples else "the cycles"
    print(f"Replayed {read} of {cells} ({'several profiles' if settings.cells else used}).")
    print(f"Records in {out}: {_listed(summary.records)}.")
    for title, counts in ("Alert", summary.alerts), ("Rejected", summary.rejected):
        for name, count in counts.most_common():
            cell_id, said = summary.examples[name]
            what = "pack" if cell_id in strings else "cell"
            first = " First" if cell_id is None else f" First, on {what} {cell_id}"
            example = f"{first}: {said}" if said else ""
            say(f"  {title}: {label_of(name).lower()}, {count:,} in all.{example}")


def _print_verdicts(verdicts: "Sequence[Verdict]") -> None:
    shown, others = verdicts[:_SHOWN_PACKS], verdicts[_SHOWN_PACKS:]
    for verdict in shown:
        say(f"Pack {verdict.pack.pack_id}. {verdict.headline} {verdict.advice}".rstrip())
        for _, said in verdict.figures():
            say(f"  {said}")
    if others:
        states = Counter(verdict.state.words.lower() for verdict in others)
        listed = ", ".join(f"{words} {count:,}" for words, count in states.items())
        print(f"And {len(others):,} more: {listed}.")
    if doubted := [verdict for verdict in verdicts if verdict.checks]:
        more = f" and {len(doubted) - 1:,} more" if doubted[1:] else ""
        for check in doubted[0].checks:
            say(f"Check: pack {doubted[0].pack.pack_id}{more}. {check}")


def _listed(counts: dict[str, int]) -> str:
    streams = ("estimates", "cycles", "health", "alerts", "rejected", "packs")
    return ", ".join(f"{stream} {counts.get(stream, 0):,}" for stream in streams)
