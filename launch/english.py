"""Trains the English model that comes with segjax. docs/models/english.md is its card.

usage: python launch/english.py WORK OUT FOLDER...
  Each FOLDER is a part of LibriSpeech: train-clean-5, test-other and dev-other.
  WORK keeps a checkpoint, so the same command resumes.
  OUT is segjax/model/pretrained for a release.
"""

import json
import logging
import sys
from pathlib import Path

import segjax
from segjax.files import RECORD
from segjax.language.cmudict import cmudict
from segjax.model.store import DESCRIPTION

# MMI would gain in recognition, but it has no reason to keep the boundaries where they are.
OPTIONS = {"recipe": "lda", "tied_states": 2000, "model": "tdnn", "objective": "ml"}
OPTIONS |= {"width": 192, "epochs": 6, "degraded_copies": 1, "weight_decay": 0.1}


def main(work: str, out: str, *folders: str) -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("segjax").setLevel(logging.INFO)
    utterances = [u for folder in folders for u in segjax.load_corpus(folder, "all").utterances]
    corpus = segjax.Corpus(tuple(utterances), lexicon=cmudict())
    Path(work).mkdir(parents=True, exist_ok=True)
    model = segjax.train(corpus, checkpoint=Path(work) / "english.checkpoint", **OPTIONS)
    publish(model, Path(out))


def publish(model: segjax.Model, out: Path) -> None:
    """Save the model without CMUdict, which `load_model` takes from its package."""
    segjax.save_model(model, out, overwrite=True)
    (out / RECORD).unlink()
    description = json.loads((out / DESCRIPTION).read_text())
    description["lexicon"] = {w: x for w, x in description["lexicon"].items() if w not in cmudict()}
    description["with_cmudict"] = True
    description["options"]["every_frame"] = False
    description["history"]["needs_ngram"] = True  # its transcripts' bigram serves only `spot`
    (out / DESCRIPTION).write_text(json.dumps(description, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
