//! The kernels that need `unsafe`, which services may not use. Internal to Leap.

/// Makes `sum` the XOR of `shards` with AVX-512, which `rusty_erasure` lacks for this. If the
/// processor or the length does not suit, it does nothing and returns `false`.
///
/// # Panics
/// If a shard is shorter than `sum`.
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub fn xor(shards: &[&[u8]], sum: &mut [u8]) -> bool {
    #[cfg(target_arch = "x86_64")]
    if let (steps, []) = sum.as_chunks_mut()
        && is_x86_feature_detected!("avx512f")
    {
        assert!(shards.iter().all(|shard| shard.len() >= size_of_val(steps)), "a shard is short");
        // SAFETY: the processor has the feature, and the shards are long enough.
        unsafe { xor_steps(shards, steps) };
        return true;
    }
    false
}

/// # Safety
/// No shard may be shorter than `steps`. Checking each load would cost a third of the speed.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
unsafe fn xor_steps(shards: &[&[u8]], steps: &mut [[u8; 128]]) {
    for (index, step) in steps.iter_mut().enumerate() {
        let mut sum = [0; 128];
        for shard in shards {
            // SAFETY: the caller promises that the shard has this step.
            let bytes = unsafe { shard.as_chunks::<128>().0.get_unchecked(index) };
            sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
        }
        *step = sum;
    }
}
