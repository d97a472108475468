//! Client for rexkv, a key-value store whose acknowledged writes cannot be rolled back.
