//! The charts in the manual.

use std::fmt::Write;

const COLOURS: [&str; 8] = ["#2b6cb0", "#c05621", "#2f855a", "#b83280", "#6b46c1", "#975a16", "#2c7a7b", "#718096"];

pub struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// Writes it to the folder that `LARDER_CHARTS` names, if it names one.
pub fn save(name: &str, svg: &str) {
    if let Some(folder) = std::env::var_os("LARDER_CHARTS") {
        std::fs::write(std::path::Path::new(&folder).join(name), svg).unwrap();
    }
}

fn frame(title: &str, height: usize, body: &str) -> String {
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 720 {height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='720' height='{height}' fill='white'/>\n<text x='12' y='22' font-size='14'>{title}</text>\n{body}</svg>\n"
    )
}

/// With a logarithmic scale from 1 to 1,000.
pub fn lines(title: &str, lines: &[Line]) -> String {
    let end = lines.iter().flat_map(|line| &line.points).map(|point| point.0).fold(1.0, f64::max);
    let (x, y) = (|time: f64| 50.0 + 650.0 * time / end, |value: f64| 280.0 - 80.0 * value.clamp(1.0, 1000.0).log10());
    let mut body = String::new();
    for value in [1.0, 10.0, 100.0, 1000.0] {
        _ = writeln!(
            body,
            "<path d='M50 {0}H700' stroke='#ddd'/><text x='44' y='{0}' dy='4' text-anchor='end'>{value}</text>",
            y(value)
        );
    }
    for time in (0..=end.round() as u32).step_by(5) {
        _ = writeln!(body, "<text x='{:.0}' y='300' text-anchor='middle'>{time}</text>", x(time.into()));
    }
    for (line, colour) in lines.iter().zip(COLOURS.iter().cycle()) {
        let points: Vec<String> =
            line.points.iter().map(|&(time, value)| format!("{:.0},{:.0}", x(time), y(value))).collect();
        _ = writeln!(
            body,
            "<polyline fill='none' stroke='{colour}' points='{}'><title>{}</title></polyline>",
            points.join(" "),
            line.name
        );
    }
    frame(title, 312, &body)
}

/// Each row is a name, a ratio and its target, which is drawn as a mark.
pub fn bars(title: &str, rows: &[(String, f64, f64)]) -> String {
    let most = rows.iter().map(|row| row.1.max(row.2)).fold(1.0, f64::max);
    let mut body = String::new();
    for (top, (name, ratio, target)) in (40..).step_by(26).zip(rows) {
        let [width, mark] = [ratio, target].map(|value| 400.0 * value / most);
        let colour = COLOURS[usize::from(ratio < target)];
        _ = writeln!(
            body,
            "<g transform='translate(260 {top})'><text x='-8' y='13' text-anchor='end'>{name}</text>\
             <rect width='{width:.0}' height='18' fill='{colour}'/><path d='M{mark:.0} -3v24' stroke='black'/>\
             <text x='{:.0}' y='13'>{ratio:.2}</text></g>",
            width.max(mark) + 6.0
        );
    }
    frame(title, 50 + 26 * rows.len(), &body)
}
