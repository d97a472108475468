//! Tests on real processes. They share one binary, which is linked once.

mod demo;
mod gateway;
mod harness;
