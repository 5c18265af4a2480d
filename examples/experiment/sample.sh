#!/bin/bash
# sample.sh RATIO SEED FILE: writes 100 noisy points of y = 2x + 1, the share RATIO of them marked for training.
awk -v ratio="$1" -v seed="$2" '
function uniform() { state = state * 48271 % 2147483647; return state / 2147483647 }
BEGIN {
    state = seed % 2147483646 + 1
    for (i = 0; i < 100; i++) {
        x = 10 * uniform()
        print (i + 0.5 < 100 * ratio ? "train" : "test"), x, 2 * x + 1 + uniform() - 0.5
    }
}' >"$3"
