//! A guest's console as text that cannot drive a terminal.

/// Turns bytes into text, across reads that may split a character.
#[derive(Default)]
pub struct Console {
    unfinished: Vec<u8>,
    /// Whether the text so far ends within a line.
    pub mid_line: bool,
}

impl Console {
    pub fn text(&mut self, bytes: &[u8]) -> String {
        let mut all = std::mem::take(&mut self.unfinished);
        all.extend(bytes);
        let mut text = String::new();
        let mut chunks = all.utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            for character in chunk.valid().chars() {
                match character {
                    '\r' => {}
                    '\n' | '\t' => text.push(character),
                    '\0'..' ' => text.extend(['^', char::from(character as u8 + b'@')]),
                    _ if character.is_control() => text.push(char::REPLACEMENT_CHARACTER),
                    _ => text.push(character),
                }
            }
            match std::str::from_utf8(chunk.invalid()) {
                Ok(_) => {}
                Err(cut) if cut.error_len().is_none() && chunks.peek().is_none() => {
                    self.unfinished = chunk.invalid().into()
                }
                Err(_) => text.push(char::REPLACEMENT_CHARACTER),
            }
        }
        self.mid_line = text.chars().last().map_or(self.mid_line, |last| last != '\n');
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_shown_and_split_characters_survive() {
        let mut console = Console::default();
        assert_eq!(console.text(b"\x1b[2J\xc2\x9b\xffa\r\ncaf\xc3"), "^[[2J\u{fffd}\u{fffd}a\ncaf");
        assert_eq!(console.text(b"\xa9"), "é");
        assert!(console.mid_line);
    }
}
