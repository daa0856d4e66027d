"""`cellwatch doctor`."""

from cellwatch.cli import options
from cellwatch.errors import CellwatchError


def doctor(broker: options.Broker = None, config: options.Config = options.GROUP) -> None:
    """Check that workers can run on a Kafka cluster, and say how to put right what stops them."""
    from cellwatch.kafka.client import run_async
    from cellwatch.kafka.doctor import examine

    findings = run_async(examine(config.load(kafka__broker=broker)))
    for level, text in findings:
        print(f"{level:8} {text}", flush=True)
    if any(finding.level == "fault" for finding in findings):
        raise CellwatchError("a worker cannot run until each fault above is put right")
    print("A worker can run here.")
