use crate::capacity::outlive_an_ordinary_day;

#[test]
fn a_full_cache_of_the_default_size_outlives_rollouts_and_scaling() {
    outlive_an_ordinary_day("256Mi");
}
