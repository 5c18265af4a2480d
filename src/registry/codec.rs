//! Frames and their contents. This is the only module that names bincode.
//!
//! bincode does not describe itself: a stored type may gain enum variants at the end, and nothing else,
//! unless [`VERSION`] rises and a migration reads the old one.

use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use crate::model::{Error, Result};

const MAGIC: [u8; 3] = *b"QSW";
pub(crate) const VERSION: u8 = 1;
pub(super) const HEADER: usize = 12;

fn config() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<{ 1 << 31 }>()
}

pub(super) fn encode_into(out: &mut Vec<u8>, value: &impl Serialize) {
    // Writing to memory fails only for types that serde cannot size, and no stored type is one.
    let written = bincode::serde::encode_into_std_write(value, out, config());
    debug_assert!(written.is_ok());
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (value, used) = bincode::serde::decode_from_slice(bytes, config()).ok()?;
    (used == bytes.len()).then_some(value)
}

fn checksum(header: &[u8], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(header);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

/// Appends a frame around whatever `fill` appends.
pub(super) fn frame_with(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER]);
    fill(out);
    let (header, payload) = out[start..].split_at_mut(HEADER);
    header[..3].copy_from_slice(&MAGIC);
    header[3] = VERSION;
    header[4..8].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    let sum = checksum(&header[..8], payload);
    header[8..].copy_from_slice(&sum);
}

pub(super) fn frame(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    frame_with(&mut out, |out| encode_into(out, value));
    out
}

/// The length, header included, that the frame at the start of `bytes` claims to have.
pub(super) fn claimed_length(bytes: &[u8]) -> Option<usize> {
    let header = bytes.first_chunk::<HEADER>().filter(|header| header[..3] == MAGIC)?;
    Some(HEADER + u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize)
}

/// The payload of the frame at the start of `bytes`; `None` if it is torn or wrong.
pub(super) fn payload<'a>(bytes: &'a [u8], path: &Path) -> Result<Option<&'a [u8]>> {
    let Some((header, payload)) = claimed_length(bytes).and_then(|end| bytes.get(..end)?.split_at_checked(HEADER))
    else {
        return Ok(None);
    };
    if checksum(&header[..8], payload) != header[8..] {
        return Ok(None);
    }
    if header[3] != VERSION {
        let problem = format!("{} has format version {}, and this qsweep reads {VERSION}", path.display(), header[3]);
        return Err(Error::system(problem).hint("use the newer qsweep that wrote it"));
    }
    Ok(Some(payload))
}

/// Reads a frame that was published whole, so that any fault in it is damage. Returns what follows it too.
pub(super) fn unframe<'a, T: DeserializeOwned>(bytes: &'a [u8], path: &Path) -> Result<(T, &'a [u8])> {
    let payload = payload(bytes, path)?.ok_or_else(|| Error::damaged(path, "it is cut short or fails its checksum"))?;
    let value = decode(payload).ok_or_else(|| Error::damaged(path, "a record in it cannot be read"))?;
    Ok((value, &bytes[HEADER + payload.len()..]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{JobDef, Reason, Standing};

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn the_bytes_on_disk_do_not_change() {
        let def = JobDef { seed: 300, rep: 2, params: vec![(1, "x".into())], needs: Some(7), ..JobDef::default() };
        assert_eq!(hex(&frame(&def)), "515357010e000000e6df1b09fb2c010200010101780001070000");
        assert_eq!(
            hex(&frame(&Standing::default().failed(Reason::Lost))),
            "515357010d00000092d7130f05010900000000000000000000"
        );
    }

    #[test]
    fn no_cut_or_flipped_bit_gives_a_value() {
        let bytes = frame(&(7u32, "text".to_owned()));
        let read = |bytes: &[u8]| unframe::<(u32, String)>(bytes, Path::new("f")).map(|(value, _)| value);
        assert_eq!(read(&bytes).unwrap(), (7, "text".into()));
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&flipped).is_err() && read(&bytes[..bit / 8]).is_err());
        }
    }

    #[test]
    fn a_newer_format_is_named_and_not_called_damage() {
        let mut bytes = frame(&1u8);
        bytes[3] = VERSION + 1;
        let sum = checksum(&bytes[..8], &bytes[HEADER..]);
        bytes[8..HEADER].copy_from_slice(&sum);
        assert!(payload(&bytes, Path::new("f")).unwrap_err().to_string().contains("newer qsweep"));
    }
}
