#!/bin/bash
# ridge.sh FILE PENALTY: the test error of a straight line whose slope is shrunk by PENALTY.
awk -v penalty="$2" '
$1 == "train" { n++; x += $2; y += $3; xx += $2 * $2; xy += $2 * $3 }
$1 == "test" {
    slope = (xy - x * y / n) / (xx - x * x / n + penalty)
    error += (y / n + slope * ($2 - x / n) - $3) ^ 2
    tests++
}
END { printf "{\"tests\": %d, \"rmse\": %.4f}\n", tests, sqrt(error / tests) }' <"$1"
