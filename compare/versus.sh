# shellcheck shell=bash
# Two rates in alternating runs. The caller defines `rate`, and ROUNDS says how many there are.
rounds=${ROUNDS:-7}

# versus CASE TARGET OURS THEIRS: each of the two names an array of arguments for `rate`.
versus() {
    local -n our_arguments=$3 their_arguments=$4
    local ours=() theirs=() ratios=() round
    for ((round = 0; round < rounds; round++)); do
        # Each goes first in turn.
        ((round % 2)) || ours+=("$(rate "${our_arguments[@]}")")
        theirs+=("$(rate "${their_arguments[@]}")")
        ((round % 2 == 0)) || ours+=("$(rate "${our_arguments[@]}")")
        ratios+=("$(awk "BEGIN { printf \"%.2f\", ${ours[-1]} / ${theirs[-1]} }")")
    done
    echo "| $1 | $(median "${ours[@]}") | $(median "${theirs[@]}") | $(median "${ratios[@]}") | $2 | ${ratios[*]} |"
}

heading() {
    printf '\n| Requests a second | %s | %s | Ratio | Target | Each round |\n|---|---|---|---|---|---|\n' "$@"
}
