//! The whole daemon under faults that are drawn from a seed. docs/reliability.md explains the method.

mod backups;
mod bad_disk;
mod broker;
mod costs;
mod damage;
mod disk;
mod head_end;
mod installation;
mod lies;
mod mixed;
mod oracle;
mod regressions;
mod rig;
mod scenario;
mod seeds;
mod unit;
mod year;

use fastrand::Rng;
use installation::Installation;
use rig::Rig;
use serde_json::Value;

async fn month(mut random: Rng) -> Value {
    // Most of a run's time goes on visits that find nothing amiss, so few sites have a short interval.
    let hours =
        [(1, 1), (3, 2), (6, 7), (12, 20), (24, 20)].map(|(hours, share)| vec![hours; share]).concat();
    Rig::new(Installation::draw(&mut random, &hours), random).run_and_check(scenario::month).await
}

#[test]
fn months_of_faults() {
    seeds::each(&seeds::chosen(&[0]), month);
}

/// A change of timing can make a seed miss its fault. So each seed here names the scripted test of its fault.
#[test]
#[ignore = "tests/long runs it"]
fn seeds_that_have_found_a_fault() {
    let found = [
        (6, "an_alarm_that_a_failing_disk_cannot_take_is_raised_later_without_spinning"),
        (53, "live_values_are_flagged_whenever_a_wrong_clock_has_dated_them"),
        (78, "doubtful_refusals_on_a_bad_line_do_not_add_up_to_days"),
        (82, "a_meter_that_leaves_its_prime_network_during_a_login_has_refused_no_password"),
    ];
    seeds::each(&found.map(|(seed, _)| seed), async |mut random| {
        Rig::new(Installation::draw(&mut random, &[1, 3, 6, 6, 12, 12, 12, 12, 12, 24, 24, 24]), random)
            .run_and_check(scenario::month)
            .await
    });
}

#[test]
#[ignore = "tests/long runs it"]
fn more_seeds_that_have_found_a_fault() {
    let found = [
        (22, "unread_rows_between_removed_ones_are_not_taken_for_removed"),
        (128, "removed_rows_neither_hide_a_second_pass_nor_come_back_during_it"),
        (187, "unread_rows_between_removed_ones_are_not_taken_for_removed"),
        (229, "sync_clock_does_not_hide_a_jump_from_the_next_visit"),
        (249, "columns_that_change_during_discovery_corrupt_no_row"),
        (290, "a_jump_of_the_units_clock_leaves_the_set_back_open"),
        (367, "a_jump_of_the_units_clock_hides_no_set_back_from_a_read_by_range"),
        (464, "a_failed_read_after_a_clean_inspection_does_not_end_the_daemon_a_day_later"),
        (469, "an_event_just_before_a_stored_one_on_the_second_pass_is_read_by_range"),
        (533, "a_jump_of_the_units_clock_hides_no_set_back_from_a_read_by_range"),
        (560, "the_end_of_summer_time_brings_no_removed_row_back"),
        (615, "no_row_of_a_meter_swapped_in_mid_visit_is_stored_for_the_old_one"),
        (675, "the_meters_time_does_not_follow_a_jump_of_the_units_clock_within_a_visit"),
        (836, "the_rejection_of_a_command_that_could_not_be_stored_survives_a_broken_connection"),
        (887, "a_salvaged_row_from_the_future_hides_no_new_row"),
        (974, "after_a_salvage_no_missing_row_is_taken_for_removed"),
        (992, "a_removed_event_from_the_future_hides_no_later_event_with_an_earlier_stamp"),
        (5057, "a_set_back_that_a_jump_forward_hides_during_a_long_outage_loses_no_entry"),
        (5139, "a_second_pass_that_repeats_the_last_stored_rows_is_not_taken_for_them"),
        (5190, "a_clock_that_is_ahead_and_goes_back_in_two_steps_loses_no_entry"),
        (5272, "after_a_jump_forward_the_first_pass_is_not_taken_for_the_last_stored_rows"),
        (10_031, "after_a_gap_the_rows_that_follow_tell_the_pass_of_the_repeated_hour"),
    ];
    seeds::each(&found.map(|(seed, _)| seed), month);
}

/// In the first, a meter was `complete` just after a long set-back. In the second, `sync_clock` was `done` after one
/// slow reading of the clock. Neither fault has a scripted test.
#[test]
#[ignore = "tests/long runs it"]
fn seeds_in_which_the_unit_has_said_what_was_not_true() {
    seeds::each(&[21_010, 22_222], month);
}

#[test]
#[ignore = "tests/long runs it"]
fn a_seed_replays_identically() {
    let runs = seeds::each(&[2, 2, 3], month);
    assert_eq!(runs[0], runs[1]);
    assert_ne!(runs[0]["digest"], runs[2]["digest"]);
}

#[test]
fn power_cuts() {
    seeds::each(&seeds::chosen(&[0]), async |mut random| {
        let mut rig = Rig::new(Installation::draw(&mut random, &[1]), random);
        rig.run_and_check(async |rig| scenario::power_cuts(rig, 100).await).await
    });
}
