//! What every long-running command must put up with.
