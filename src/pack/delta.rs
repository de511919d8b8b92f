//! Makes deltas in the format of gitformat-pack(5), for the few objects whose base we choose ourselves.

use foldhash::HashMap;

/// A shorter match is not found.
const BLOCK: usize = 32;
const LONGEST_INSERT: usize = 0x7f;
/// More would fit the instruction, but git itself never writes more.
const LONGEST_COPY: usize = 0x10000;

/// The instructions that make `target` from `base`, which must be under 4 GiB.
pub fn encode(base: &[u8], target: &[u8]) -> Vec<u8> {
    let mut blocks: HashMap<&[u8], usize> = HashMap::default();
    for (number, block) in base.chunks_exact(BLOCK).enumerate() {
        blocks.entry(block).or_insert(number * BLOCK);
    }
    let mut delta = Vec::new();
    write_size(&mut delta, base.len());
    write_size(&mut delta, target.len());
    let (mut written, mut position) = (0, 0);
    while let Some(block) = target.get(position..position + BLOCK) {
        let Some(&offset) = blocks.get(block) else {
            position += 1;
            continue;
        };
        let before = common_length(base[..offset].iter().rev(), target[written..position].iter().rev());
        let after = common_length(base[offset..].iter(), target[position..].iter());
        write_insert(&mut delta, &target[written..position - before]);
        write_copy(&mut delta, offset - before, before + after);
        position += after;
        written = position;
    }
    write_insert(&mut delta, &target[written..]);
    delta
}

fn common_length<'a>(one: impl Iterator<Item = &'a u8>, other: impl Iterator<Item = &'a u8>) -> usize {
    one.zip(other).take_while(|(one, other)| one == other).count()
}

fn write_size(delta: &mut Vec<u8>, mut size: usize) {
    while size > 0x7f {
        delta.push(size as u8 | 0x80);
        size >>= 7;
    }
    delta.push(size as u8);
}

fn write_insert(delta: &mut Vec<u8>, bytes: &[u8]) {
    for piece in bytes.chunks(LONGEST_INSERT) {
        delta.push(piece.len() as u8);
        delta.extend_from_slice(piece);
    }
}

fn write_copy(delta: &mut Vec<u8>, offset: usize, length: usize) {
    for done in (0..length).step_by(LONGEST_COPY) {
        // A length of zero stands for the longest.
        let length = ((length - done).min(LONGEST_COPY) % LONGEST_COPY) as u64;
        let fields = ((offset + done) as u64 | length << 32).to_le_bytes();
        let present = (0..7).filter(|place| fields[*place] != 0);
        delta.push(present.clone().fold(0x80, |instruction, place| instruction | 1 << place));
        delta.extend(present.map(|place| fields[place]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pack::format::apply_delta;

    #[test]
    fn a_delta_makes_its_target_and_holds_little_more_than_what_is_new() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = |length: usize| Vec::from_iter((0..length).map(|_| random.u8(..)));
        let (base, new) = (noise(3 * LONGEST_COPY), noise(300));
        for (base, target, most) in [
            (&base[..], base.clone(), 20),
            (&base[..], [&base[..1000], &new, &base[1001..]].concat(), 340),
            (&base[..], [&base[70_001..], &base[..99], &new].concat(), 340),
            (&base[..], Vec::new(), 4),
            (&base[..31], base[..31].to_vec(), 34),
            (&[][..], new.clone(), 306),
        ] {
            let delta = encode(base, &target);
            assert!(delta.len() <= most, "{} over {most}", delta.len());
            assert!(apply_delta(base, &delta, u64::MAX) == Some(target));
        }
    }
}
