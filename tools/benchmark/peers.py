"""What cellwatch is compared with. Each prints its CPU seconds for one unit of work.

    python peers.py NAME [BROKER TOPIC COUNT]

It imports nothing of cellwatch, so that it can run in an environment of its own.
"""

import os
import sys
import time
import uuid
import warnings

PARTICLES = 400
LOAD_A = 2.0


def report(seconds: float) -> None:
    print(seconds, flush=True)
    os._exit(0)


def _battery():
    """ProgPy's equivalent circuit, the model of its own that is nearest to ours."""
    from progpy.models import BatteryCircuit

    warnings.simplefilter("ignore")
    model = BatteryCircuit(process_noise=1e-3, measurement_noise=0.01)
    return model, model.initialize(), model.InputContainer({"i": LOAD_A})


def progpy_sample() -> None:
    from progpy.state_estimators import ParticleFilter, UnscentedKalmanFilter

    model, state, load = _battery()
    filters = (
        UnscentedKalmanFilter(model, state),
        ParticleFilter(model, state, num_particles=PARTICLES),
    )
    spent, warm, steps = 0.0, 20, 500
    for step in range(1, warm + steps + 1):
        state = model.next_state(state, load, 1.0)
        measured, began = model.output(state), time.process_time()
        for estimator in filters:
            estimator.estimate(float(step), load, measured)
        spent += (time.process_time() - began) * (step > warm)
    report(spent / steps)


def progpy_forecast() -> None:
    from progpy.predictors import MonteCarlo
    from progpy.uncertain_data import ScalarData

    model, state, load = _battery()
    began = time.process_time()
    MonteCarlo(model).predict(
        ScalarData(state), lambda t, x=None: load, n_samples=PARTICLES, dt=1.0
    )
    report(time.process_time() - began)


class Stopwatch:
    """Reports the cost of a message, leaving out the start and the first tenth of `count`."""

    def __init__(self, count: int) -> None:
        self._seen, self._first, self._last, self._began = 0, count // 10, count, 0.0

    def tick(self) -> None:
        self._seen += 1
        if self._seen == self._first:
            self._began = time.process_time()
        elif self._seen == self._last:
            report((time.process_time() - self._began) / (self._last - self._first))


def faust_parsing(broker: str, topic: str, count: str) -> None:
    import asyncio

    import faust
    import uvloop

    watch = Stopwatch(int(count))

    async def run() -> None:
        app = faust.App(
            f"peer-{uuid.uuid4().hex}",
            broker=f"kafka://{broker}",
            web_enabled=False,
            topic_disable_leader=True,
            datadir=".",
        )

        @app.agent(app.topic(topic, key_serializer="raw", value_serializer="json"))
        async def parse(samples) -> None:
            async for _ in samples:
                watch.tick()

        await app.start()
        await asyncio.Event().wait()

    uvloop.run(run())


def quix_counting(broker: str, topic: str, count: str) -> None:
    from quixstreams import Application

    watch = Stopwatch(int(count))

    def tally(sample, state) -> None:
        state.set("count", state.get("count", 0) + 1)
        watch.tick()

    group = f"peer-{uuid.uuid4().hex}"
    app = Application(broker, consumer_group=group, auto_offset_reset="earliest", loglevel="ERROR")
    app.dataframe(app.topic(topic, value_deserializer="json")).update(tally, stateful=True)
    app.run()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
