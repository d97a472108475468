//! Results go to stdout, and everything else to stderr.

use std::io::{self, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::{ProgressBar, ProgressStyle};

/// `println!` for results.
macro_rules! say {
    ($($text:tt)*) => { $crate::output::emit((format!($($text)*) + "\n").as_bytes()) };
}

/// `eprintln!` that survives a closed stderr.
macro_rules! note {
    ($($text:tt)*) => {
        _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($text)*) + "\n").as_bytes())
    };
}

static READER_GONE: AtomicBool = AtomicBool::new(false);

/// A reader that has left, such as `head`, is no error. Any other lost output ends the command
/// with "outcome unknown", because the caller has missed the result of what may have been a change.
pub fn emit(bytes: &[u8]) {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => READER_GONE.store(true, Relaxed),
        Err(error) => {
            note!("error: cannot write the result: {error}");
            std::process::exit(4);
        }
    }
}

/// A command that works only to print should stop then. One with an effect or a verdict goes on.
pub fn reader_has_gone() -> bool {
    READER_GONE.load(Relaxed)
}

/// Drawn on stderr, and only on a terminal.
pub fn progress(total: Option<u64>, unit: &str) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => {
            (ProgressBar::new(total), "{wide_bar} {human_pos}/{human_len} {prefix} {msg}")
        }
        None => (ProgressBar::new_spinner(), "{spinner} {human_pos} {prefix} {msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_prefix(unit.to_owned())
}

/// Prints rows with their columns aligned.
pub fn table(rows: &[Vec<String>]) {
    let width =
        |column: usize| rows.iter().filter_map(|row| row.get(column)).map(String::len).max();
    for row in rows {
        let cells = row.iter().enumerate();
        let cells = cells.map(|(column, cell)| format!("{cell:0$}  ", width(column).unwrap_or(0)));
        say!("{}", cells.collect::<String>().trim_end());
    }
}

/// "1 replica", "2 replicas".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
