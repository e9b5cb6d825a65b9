"""A feeder that OpenDSS runs from the user's own script."""

from copy import copy
from dataclasses import dataclass

from mpstorage.feeder.interface import Feeder
from mpstorage.io.opendss.engine import Engine, private_engine
from mpstorage.io.opendss.script.reader import load
from mpstorage.io.opendss.script.recording import Recording, play


@dataclass(frozen=True, eq=False, repr=False)
class OpenDssFeeder(Feeder):
    recording: Recording | None = None  # stands in for the script

    has_script = True

    def load_into(self, engine: Engine) -> "OpenDssFeeder":
        if self.recording is not None:
            play(engine, self.recording)
            return self
        recorded = copy(self)  # and below, with what is cached
        vars(recorded).update(vars(self), recording=load(engine, self.path).recording())
        return recorded

    def portable(self) -> "OpenDssFeeder":
        if self.recording is not None:
            return self
        with private_engine() as engine:
            return self.load_into(engine)

    def content(self) -> object:
        return self.portable().recording
