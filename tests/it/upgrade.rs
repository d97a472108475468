//! A running cluster, taken from the released build to this one.
