//! The rows that have another store beside them, as pairs of bars.

use crate::table::{Row, number};

const LEFT: f64 = 290.0;
const LONGEST_BAR: f64 = 330.0;
const ROW_HEIGHT: usize = 42;

pub fn svg(rows: &[Row]) -> String {
    let named = rows.iter().filter(|row| !row.case.is_empty());
    let pairs = named.filter_map(|row| Some((row, row.against.as_ref()?)));
    let pairs = pairs.filter(|(_, against)| matches!(against.name, "etcd" | "Redis"));
    let (mut body, mut top) = (String::new(), 12);
    for (row, against) in pairs {
        let better = if row.unit == "/s" { "longer" } else { "shorter" };
        let (x, y) = (LEFT - 10.0, top + 12);
        body += &format!("<text x='{x}' y='{y}' text-anchor='end'>{}</text>\n", row.case);
        body += &format!(
            "<text x='{x}' y='{}' text-anchor='end' font-size='11' fill='#666'>{better} is better</text>\n",
            y + 15
        );
        let bars = [
            ("rexkv", row.ours, "#1f6fb5", top),
            (against.name, against.figure, "#a5a5a5", top + 16),
        ];
        for (name, value, colour, y) in bars {
            let width = (LONGEST_BAR * value / row.ours.max(against.figure)).max(1.0);
            body += &format!(
                "<rect x='{LEFT}' y='{y}' width='{width:.1}' height='14' fill='{colour}'/>\n"
            );
            let (x, y, value) = (LEFT + width + 6.0, y + 12, number(value));
            body += &format!("<text x='{x:.1}' y='{y}'>{name} {value}{}</text>\n", row.unit);
        }
        top += ROW_HEIGHT;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='{top}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
