#!/bin/bash
# knn.sh FILE K WEIGHTS: the test error of predicting from the K nearest training points.
awk -v k="$2" -v weights="$3" '
$1 == "train" { x[++n] = $2; y[n] = $3 }
$1 == "test" {
    split("", taken)
    sum = total = 0
    for (round = 0; round < k; round++) {
        best = 0
        for (i = 1; i <= n; i++)
            if (!(i in taken) && (!best || (x[i] - $2) ^ 2 < (x[best] - $2) ^ 2)) best = i
        taken[best] = 1
        weight = weights == "distance" ? 1 / sqrt((x[best] - $2) ^ 2 + 1e-12) : 1
        sum += weight * y[best]
        total += weight
    }
    error += (sum / total - $3) ^ 2
    tests++
}
END { printf "{\"tests\": %d, \"rmse\": %.4f}\n", tests, sqrt(error / tests) }' <"$1"
