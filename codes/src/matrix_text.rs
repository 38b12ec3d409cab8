//! Reads a matrix as people type it, or as a spreadsheet, NumPy, MATLAB or Sage writes it.

use crate::{Code, Field, Matrix};

pub const MAX_MATRIX_FILE_BYTES: usize = 1 << 20;
pub(crate) const MAX_MATRIX_COLUMNS: usize = 128;
const MAX_MATRIX_ROWS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MatrixError {
    #[error("the file is larger than the limit of 1 MiB")]
    FileTooLarge,
    #[error("the file holds no matrix")]
    Empty,
    #[error("line {line}: `{token}` is not a whole number; start a comment with #")]
    NotANumber { line: usize, token: String },
    #[error("line {line}: an entry is empty; write 0 for zero")]
    EmptyEntry { line: usize },
    #[error(
        "line {line}: {value} is outside {field}; name the field in a line such as `field 3` (2, 3, 5, 7 or 256)"
    )]
    OutsideField { line: usize, value: i64, field: Field },
    #[error("line {line}: the field must be 2, 3, 5, 7 or 256")]
    UnknownField { line: usize },
    #[error("line {line}: this row has {found} entries, but the first has {expected}")]
    Ragged { line: usize, found: usize, expected: usize },
    #[error("line {line}: this row is longer than the limit of {MAX_MATRIX_COLUMNS} columns")]
    TooWide { line: usize },
    #[error("line {line}: the matrix is past the limit of {MAX_MATRIX_ROWS} rows")]
    TooTall { line: usize },
    #[error("line {line}: a second matrix starts here; keep one in a file")]
    SecondMatrix { line: usize },
    #[error("the matrix has rank 0: every entry is zero")]
    RankZero,
    #[error("the parity checks have full rank, which leaves no room for data")]
    NoData,
}

/// What the spec or the file says about its matrix.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Declared {
    field: Option<Field>,
    is_checks: Option<bool>,
}

impl Declared {
    /// Takes in a phrase such as `field 3`, `GF(3)` or `parity-check`, unless that is settled already.
    /// False if it is not one.
    pub fn accept(&mut self, phrase: &str) -> bool {
        match (&*squeeze(phrase), field_order(phrase).and_then(Field::of_order)) {
            (_, Some(field)) => _ = self.field.get_or_insert(field),
            ("g" | "generator" | "generatormatrix", _) => _ = self.is_checks.get_or_insert(false),
            ("h" | "checks" | "paritycheck" | "paritychecks" | "paritycheckmatrix", _) => {
                self.is_checks.get_or_insert(true);
            }
            _ => return false,
        }
        true
    }
}

/// The letters and digits alone, in lower case.
fn squeeze(phrase: &str) -> String {
    phrase.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn field_order(phrase: &str) -> Option<usize> {
    let phrase = squeeze(phrase);
    ["fieldgf", "field", "gf"].iter().find_map(|prefix| phrase.strip_prefix(prefix)?.parse().ok())
}

/// The entries of one row, as written, and the line where it starts.
struct Row<'a> {
    line: usize,
    tokens: Vec<&'a str>,
}

pub(crate) fn parse(bytes: &[u8], mut declared: Declared) -> Result<Code, MatrixError> {
    if bytes.len() > MAX_MATRIX_FILE_BYTES {
        return Err(MatrixError::FileTooLarge);
    }
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n").replace(['\u{2212}', '\u{2013}'], "-");
    let rows = split_rows(&text, &mut declared)?;
    let field = declared.field.unwrap_or(Field::Gf2);

    let (mut entries, mut width) = (Vec::new(), None);
    for row in &rows {
        let values = row_values(row, field)?;
        let (line, found, expected) = (row.line, values.len(), *width.get_or_insert(values.len()));
        if found > MAX_MATRIX_COLUMNS {
            return Err(MatrixError::TooWide { line });
        }
        if found != expected {
            return Err(MatrixError::Ragged { line, found, expected });
        }
        entries.extend(values);
    }
    let matrix =
        width.and_then(|width| Matrix::new(field, rows.len(), width, entries)).ok_or(MatrixError::Empty)?;
    if matrix.rank() == 0 {
        return Err(MatrixError::RankZero);
    }
    let generator = if declared.is_checks == Some(true) { matrix.null_space() } else { matrix };
    Code::spanned_by(generator).map(|(code, _)| code).map_err(|_| MatrixError::NoData)
}

/// UTF-16 shows by its mark or by the zero half of an ASCII character. Anything else is read as UTF-8:
/// a legacy code page can only garble comments.
fn decode(bytes: &[u8]) -> String {
    let units = |unit: fn([u8; 2]) -> u16| Vec::from_iter(bytes.as_chunks().0.iter().map(|&pair| unit(pair)));
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => String::from_utf16_lossy(&units(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => String::from_utf16_lossy(&units(u16::from_be_bytes)),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.replace(['\u{FEFF}', '\u{200B}', '\u{1A}'], "")
}

fn split_rows<'a>(text: &'a str, declared: &mut Declared) -> Result<Vec<Row<'a>>, MatrixError> {
    let mut rows: Vec<Row> = Vec::new();
    let (mut depth, mut row_is_open) = (0usize, false);
    for (line, content) in (1..).zip(text.lines()) {
        let (mut content, comment) =
            content.split_at(content.find(['#', '%']).or(content.find("//")).unwrap_or(content.len()));
        // `#N/A` and its like are a spreadsheet's errors. Taken for comments they would hide a row.
        let cell = comment.split([',', ';', '\t']).next().unwrap_or_default().trim_matches(['"', ' ']);
        if cell == "#N/A"
            || (cell.ends_with(['!', '?']) && !cell.contains(|c: char| c.is_lowercase() || c == ' '))
        {
            return Err(not_a_number(line, cell));
        }
        // People put declarations in comments too. A lone letter there is more likely a label.
        if squeeze(comment).len() > 1 {
            declared.accept(comment);
        }
        if declared.accept(content) || squeeze(content) == "sep" || content.starts_with("```") {
            continue;
        }
        if field_order(content).is_some() {
            return Err(MatrixError::UnknownField { line });
        }
        if let Some((name, rest)) = content.split_once('=') {
            if !rows.is_empty() {
                return Err(MatrixError::SecondMatrix { line });
            }
            if !declared.accept(name) && !rest.contains(['[', '(', '{']) {
                return Err(not_a_number(line, content.trim()));
            }
            content = rest;
        }
        for wrapper in ["np.array", "numpy.array", "array", "Matrix", "matrix"] {
            content = content.trim_start().strip_prefix(wrapper).unwrap_or(content);
        }

        // `1;0;1` is a row from a spreadsheet, and `1 0 1; 0 1 1` two rows from MATLAB.
        let semicolons_end_rows = content.split(';').any(|piece| tokens(piece).count() > 1);
        let ends_row = |c: char| "])}".contains(c) || (c == ';' && semicolons_end_rows);
        for piece in content.split_inclusive(ends_row) {
            let mut cells = piece
                .trim_end_matches(is_separator)
                .trim_start_matches(|c: char| c == ',' && depth > 0)
                .split([',', ';', '\t']);
            let has_gap = cells
                .by_ref()
                .skip_while(|cell| tokens(cell).next().is_none())
                .any(|cell| tokens(cell).next().is_none());
            if has_gap && !piece.contains('\t') {
                return Err(MatrixError::EmptyEntry { line });
            }
            depth += piece.matches(['[', '(', '{']).count();
            for token in tokens(piece) {
                match rows.last_mut().filter(|_| row_is_open) {
                    Some(row) => row.tokens.push(token),
                    None => rows.push(Row { line, tokens: vec![token] }),
                }
                row_is_open = true;
            }
            depth = depth.saturating_sub(piece.ends_with([']', ')', '}']).into());
            row_is_open &= !piece.ends_with(ends_row);
        }
        // Inside nested brackets a long row may wrap.
        row_is_open &= depth >= 2;
        if rows.len() > MAX_MATRIX_ROWS {
            return Err(MatrixError::TooTall { line });
        }
    }
    Ok(rows)
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || ",;|\"'[](){}".contains(c)
}

fn tokens(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_separator).filter(|token| !token.is_empty())
}

fn not_a_number(line: usize, token: &str) -> MatrixError {
    MatrixError::NotANumber {
        line,
        token: token.chars().take(20).collect::<String>().escape_debug().to_string(),
    }
}

fn row_values(row: &Row, field: Field) -> Result<Vec<u8>, MatrixError> {
    let line = row.line;
    let element = |token: &str| {
        let number = token.parse::<f64>().ok().filter(|number| number.fract() == 0.0);
        let value = number.ok_or_else(|| not_a_number(line, token))? as i64;
        let order = field.order() as i64;
        // Over GF(2) a minus sign more likely means that the field was left out.
        let lowest = if field.odd_prime().is_some() { 1 - order } else { 0 };
        match (lowest..order).contains(&value) {
            true => Ok(value.rem_euclid(order) as u8),
            false => Err(MatrixError::OutsideField { line, value, field }),
        }
    };
    let mut values = Vec::new();
    for token in &row.tokens {
        // Below GF(256) an entry is one digit, so a row may be written as `1011`.
        if row.tokens.len() == 1 && field != Field::Gf256 && token.bytes().all(|byte| byte.is_ascii_digit()) {
            return (0..token.len()).map(|digit| element(&token[digit..=digit])).collect();
        }
        values.push(element(token)?);
    }
    Ok(values)
}
