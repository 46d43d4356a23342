from . import trellis as trellis
from .alignment.align import align as align
from .api.functional import compute_features as compute_features
from .api.functional import corpus_features as corpus_features
from .api.functional import decoding_graph as decoding_graph
from .api.functional import e_step as e_step
from .api.functional import log_likelihoods as log_likelihoods
from .api.functional import m_step as m_step
from .api.functional import transcript_graph as transcript_graph
from .api.keywords import spot as spot
from .corpus.effects import add_noise as add_noise
from .corpus.load import corpus_from_arrays as corpus_from_arrays
from .corpus.load import load_corpus as load_corpus
from .corpus.utterances import Corpus as Corpus
from .emissions import register_family as register_family
from .emissions.family import Components as Components
from .emissions.family import Conditioning as Conditioning
from .emissions.family import Estimation as Estimation
from .emissions.family import Evaluation as Evaluation
from .emissions.family import Family as Family
from .emissions.family import ModelOptions as ModelOptions
from .emissions.scopes import PerSpeaker as PerSpeaker
from .emissions.scopes import Shared as Shared
from .errors import InputError as InputError
from .metrics.wer import score as score
from .model.instantiate import instantiate as instantiate
from .model.model import Model as Model
from .model.sample import sample as sample
from .model.store import load_model as load_model
from .model.store import save_model as save_model
from .options import option as option
from .recognition.recognise import decode as decode
from .recognition.rescore import rescore as rescore
from .training.train import train as train

__version__: str
__all__: list[str]
