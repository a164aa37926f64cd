"""Callbacks that make things go wrong, or watch the ranks, inside a real `fit`."""

import hashlib
import json
import os
import resource
import signal
from pathlib import Path

import torch
from lightning import Callback


class Mishap(Callback):
    """Strikes in the third epoch, unless the environment says that this is the resumed run."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        kind = os.environ.get("MISHAP")
        if trainer.current_epoch != 2 or index or not kind:
            return
        if kind == "interrupt":
            os.kill(os.getpid(), signal.SIGINT)
        elif kind == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (900_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
        elif kind == "nan":
            module.reward.gain = float("nan")
        elif kind == "kill while saving":

            def half_a_file(checkpoint, file):
                file.write(b"PK" * 1000)
                file.flush()
                os.kill(os.getpid(), signal.SIGKILL)

            torch.save = half_a_file


class Witness(Callback):
    """Leaves what this rank saw in `rank<n>.json`."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.views = hashlib.sha1(batch["observation"].numpy().tobytes()).hexdigest()

    def on_train_end(self, trainer, module):
        weights = torch.nn.utils.parameters_to_vector(module.parameters()).detach().numpy()
        facts = {
            "weights": hashlib.sha1(weights.tobytes()).hexdigest(),
            "views": self.views,
            "difficulty": trainer.datamodule.difficulty,
            "coverages": [result.score.coverage for result in module.results],
            "traces": {result.name: result.f1 for result in module.trace_results},
        }
        Path(f"rank{trainer.global_rank}.json").write_text(json.dumps(facts))


class Scores(Callback):
    """Dictates each epoch's validation score."""

    def __init__(self, scores: list[float]):
        self.scores = scores

    def on_validation_epoch_end(self, trainer, module):
        score = self.scores[trainer.current_epoch]
        module.results = [r._replace(score=r.score._replace(f1=score)) for r in module.results]
