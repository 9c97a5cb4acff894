"""Read event files back with TensorBoard's own reader."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def steps(folder, name="cost"):
    return [event.step for event in read_events(folder).Scalars(name)]


def values(folder, name):
    return [event.value for event in read_events(folder).Scalars(name)]
