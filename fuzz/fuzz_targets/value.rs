#![no_main]

rexkv_fuzz::target!(value);
