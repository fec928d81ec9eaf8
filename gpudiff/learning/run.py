"""The steps of learning a model, from scenes to scores."""

from importlib.util import find_spec
from typing import Any, NamedTuple

from .. import __version__
from ..formats.document import FileError
from ..methods.own_model import described, scope_of
from ..models.model import Model
from . import examples, patches, scoring, sources

NOT_BETTER = "The model does not beat the default. More scenes, or cleaner references, may help."


class Learnt(NamedTuple):
    """A model, its trials, and what to tell the user."""

    model: Model
    trials: list[scoring.Trial]
    sentences: list[str]
    notes: list[str]
    interrupted: bool

    @property
    def is_better(self) -> bool:
        """Whether it learnt anything, and beats the default."""
        return self.model.scores["steps"] > 0 and self.model.scores["mean_gain_over_default"] > 0


def learn(
    noisy: Any, clean: Any, reading: sources.Reading, steps: int, seed: int, *, quiet: bool
) -> Learnt:
    """The arguments are those of `gpudiff.learn`, checked."""
    scenes, notes = sources.find(noisy, clean, reading)
    if not find_spec("torch"):
        raise ValueError(
            "Learning needs the extra gpudiff[learn]. In your clone of gpudiff, run: pip install "
            "'.[learn]'"
        )
    taught, held_out, left_out = examples.gather(scenes, seed, quiet=quiet)
    names = {each.scene for each in taught}
    color, parent = patches.usual_choices(taught)
    pool, unseen = (
        [part for each in chosen for part in patches.prepared(each, color, parent)]
        for chosen in (taught, held_out)
    )
    if not (pool and unseen):
        raise FileError(f"Too few of the images are {described(parent)}. Learn from one kind.")
    del taught
    from . import fitting  # It loads torch.

    batches, checks = patches.Patches(pool, seed), patches.Patches(unseen, seed)
    fitted = fitting.fit(parent, batches, checks, steps, quiet=quiet)
    purpose = "noise" if parent.design.purpose == "white noise" else parent.design.purpose
    making = {
        "gpudiff": __version__,
        "parent": {"name": parent.name, "digest": parent.digest},
        "from": "repeats" if clean is None else "pairs",
        "scenes": len(names),
        "steps": steps,
        "seed": seed,
    }
    texts = {
        "design": parent.design._replace(purpose=purpose)._asdict(),
        "scope": scope_of([part.plan for part in pool + unseen], color)._asdict(),
        "making": making,
    }
    model = Model.of(fitted.weights, **texts)
    trials = [scoring.trial(each, model) for each in held_out]
    scores = scoring.summary(trials) | {"steps": fitted.steps}
    others = {each.scene for each in held_out} - names
    tested = f"{len(others)} more" if others else "a quarter of its field"
    count = f"{len(names)} scene{'s' * (len(names) > 1)}"
    first = f"Learnt a model for {described(parent)} from {count}, and tested it on {tested}."
    model = Model.of(fitted.weights, **texts, scores=scores)
    sentences = [first, *scoring.in_words(scores)]
    return Learnt(model, trials, sentences, notes + left_out, fitted.interrupted)
