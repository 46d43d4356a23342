#!/usr/bin/env bash
# Trains a recogniser on Mini LibriSpeech, decodes its test set, and writes results/librispeech.
# usage: launch/librispeech.sh MINI_DIR [LEXICON [NGRAM]]
#   MINI_DIR holds train-clean-5 and dev-clean-2, from openslr.org/31. The lexicon and the ARPA
#   n-gram default to its lexicon.txt and its one *.arpa.gz; openslr.org/11 has LibriSpeech's own.
#   MODEL=DIR uses a trained model. WORK, RESULTS, TRAIN, TEST and MAX_ACTIVE replace those below.
set -euo pipefail
[ -d "${1:-}" ] || { echo "usage: $0 MINI_DIR [LEXICON [NGRAM]]" >&2; exit 2; }
mini=$1
lexicon=${2:-$mini/lexicon.txt}
ngram=${3:-$(compgen -G "$mini/*.arpa.gz" || true)}
for file in "$lexicon" "$ngram"; do
  [ -f "$file" ] || { echo "$0: give one lexicon and one n-gram; no file '$file'" >&2; exit 2; }
done
source "$(dirname "$0")/setup.sh" ""
work=${WORK:-$root/out/librispeech}
results=${RESULTS:-$root/results/librispeech}
model=${MODEL:-$work/model}
mkdir -p "$work"

# Each command runs on one core, with no cache, and leaves its time and memory in NAME.json.
timed() { python "$root/launch/timed.py" "$work/$1.json" "${@:2}" --compilation_cache=none; }

# 1. Monophones, tied triphones, LDA with MLLT, and speaker-adaptive training.
if [ ! -f "$model/model.json" ]; then
  timed train segjax train --recipe=sat --corpus="$mini" --split="${TRAIN:-train-clean-5}" \
    --lexicon="$lexicon" --ngram="$ngram" --out="$model"
fi

# 2. Decoding: the graph, two narrow passes for each chapter's fMLLR, and the final pass.
#    A model from elsewhere may lack this n-gram, so it is given again.
decodings=()
for tokens in ${MAX_ACTIVE:-256 default}; do
  pruning=(--max_active="$tokens")
  [ "$tokens" != default ] || pruning=()
  timed "decode-$tokens" segjax decode --model_dir="$model" --corpus="$mini" \
    --split="${TEST:-dev-clean-2}" ${MODEL:+--ngram="$ngram"} ${pruning[@]+"${pruning[@]}"} \
    --out="$work/decode-$tokens" --overwrite
  decodings+=("$work/decode-$tokens")
done

# 3. The table, the plot of word error against time, and the record for `segjax check`.
python "$root/launch/librispeech_report.py" "$results" "$model" "${decodings[@]}"
