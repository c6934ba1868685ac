//! Checks every kernel against a file of RFC 5053 vectors, for `tests/interop/fec-vectors`.
//!
//! A line has K, an ESI and that symbol in hex. Symbols have 8 bytes, and source byte `i` is
//! (7i² + 13i + 5) mod 251.

use std::error::Error;

use mbcast_fec::{BlockEncoder, Code, Kernel, Params, Schedules};

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args()
        .nth(1)
        .ok_or("usage: raptor_vectors FILE")?;
    let schedules = Schedules::default();
    let mut matched = 0;
    for line in std::fs::read_to_string(path)?
        .lines()
        .filter(|line| !line.starts_with('#'))
    {
        let [k, esi, expected] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(format!("not a vector: {line}").into());
        };
        let (k, esi): (u32, u32) = (k.parse()?, esi.parse()?);
        let plan = schedules.plan(
            &Params::new(Code::Raptor, 8)
                .block_symbols(k)
                .choose(8 * u64::from(k))?,
        );
        for kernel in Kernel::available() {
            let mut encoder = BlockEncoder::with_kernel(kernel);
            encoder.start(&plan, 0, esi..esi + 1)?;
            for (i, byte) in (0u64..).zip(encoder.source_mut()) {
                *byte = ((7 * i * i + 13 * i + 5) % 251) as u8;
            }
            encoder.finish();
            let mut symbol = [0; 8];
            encoder.write_symbol(esi, &mut symbol)?;
            let symbol = format!("{:016x}", u64::from_be_bytes(symbol));
            if symbol != expected {
                return Err(format!("{kernel} gives {symbol} for: {line}").into());
            }
        }
        matched += 1;
    }
    if matched == 0 {
        return Err("the file has no vectors".into());
    }
    println!("{matched} Raptor vectors match");
    Ok(())
}
