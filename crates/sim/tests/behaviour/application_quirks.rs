//! The switches that change association and security.

use dlms::AccessError;
use dlms::client::{Error, Framing, Request, Settings};
use dlms::security::{Authentication, Form, Keys, Protection};
use sim::{Line, LineSpec, Meter, MeterSpec, Rejection, Release, StaleCounter};

use crate::head_end::*;

fn with_password(meter: &Meter, password: &[u8]) -> Settings {
    Settings { authentication: Authentication::Low(password.into()), ..settings(meter, 32) }
}

/// The wrapper shows whole APDUs in what is heard.
fn wrapped(meter: &Meter, client: u16, first_counter: u32) -> HeadEnd {
    let settings =
        Settings { framing: Framing::Wrapper { server: 1, datagrams: false }, ..settings(meter, client) };
    HeadEnd::new(&Line::wrapper(LineSpec::default(), meter.clone()), settings, first_counter)
}

#[tokio::test(start_paused = true)]
async fn each_form_of_rejection() {
    for (rejection, length) in
        [(Rejection::Absent, 0x17), (Rejection::ServiceError, 0x1F), (Rejection::InitiateResponse, 0x29)]
    {
        let meter = quirky(|it| it.rejection = rejection);
        let mut head_end = HeadEnd::new(&line(&meter), with_password(&meter, b"wrong"), 1);
        assert_eq!(head_end.associate().await, Err(Error::AuthenticationFailed));
        assert!(contains(&head_end.heard, &[0x61, length, 0xA1]));
        assert_eq!(meter.stats().wrong_passwords, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn too_many_wrong_passwords_lock_out_the_right_one() {
    let meter = quirky(|it| it.password_attempts = Some(2));
    let mut admitted = Vec::new();
    for password in ["wrong", "12345678", "wrong", "wrong", "12345678"] {
        admitted.push(HeadEnd::open(&line(&meter), with_password(&meter, password.as_bytes())).await.is_ok());
    }
    assert_eq!(admitted, [false, true, false, false, false]);
    meter.set_password(b"111");
    assert!(HeadEnd::open(&line(&meter), with_password(&meter, b"111")).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn an_exception_to_an_aarq_passes_or_sticks_until_the_link_is_reopened() {
    for sticks in [false, true] {
        let meter = quirky(|it| (it.aarq_exception_every, it.exception_sticks) = (Some(5), sticks));
        let mut head_end = HeadEnd::new(&line(&meter), settings(&meter, 32), 1);
        assert!(matches!(head_end.associate().await, Err(Error::Exception { .. })));
        assert_eq!(head_end.run(Request::Associate).await.is_err(), sticks);
        assert_eq!(head_end.associate().await, Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_release_is_answered_refused_or_ignored() {
    for (release, tag) in
        [(Release::Answered, Some(0x63)), (Release::Exception, Some(0xD8)), (Release::Ignored, None)]
    {
        let mut head_end = wrapped(&quirky(|it| it.release = release), 32, 1);
        head_end.associate().await.unwrap();
        head_end.heard.clear();
        assert_eq!(head_end.run(Request::Release).await.is_ok(), tag.is_some());
        assert_eq!(head_end.heard.get(8).copied(), tag);
    }
}

#[tokio::test(start_paused = true)]
async fn a_display_channel_serves_one_profile_with_no_association() {
    let meter = quirky(|it| (it.pre_established, it.only_object) = (true, Some(DAILY)));
    let mut head_end = wrapped(&meter, 16, 1);
    assert!(matches!(head_end.associate().await, Err(Error::Exception { .. })));
    head_end.run(Request::AssumeAssociated).await.unwrap();
    assert_eq!(head_end.rows(DAILY, None).await.unwrap().len(), 3);
    assert_eq!(head_end.get(8, CLOCK, 2).await, Err(AccessError::READ_WRITE_DENIED));
}

#[tokio::test(start_paused = true)]
async fn a_stale_counter_is_rejected_ignored_or_hung_up_on() {
    for reaction in [StaleCounter::Rejected, StaleCounter::Ignored, StaleCounter::HangsUp] {
        let meter = quirky(|it| (it.stale_counter, it.counter_object) = (reaction, obis("0.0.43.1.3")));
        let error = wrapped(&meter, 48, 7).associate().await.unwrap_err();
        assert_eq!(error == Error::NoAnswer, reaction == StaleCounter::Ignored);
        assert_eq!(error == Error::LinkRefused, reaction == StaleCounter::HangsUp);
        assert_eq!((meter.stats().stale_counters, meter.stats().counters), (1, vec![7]));

        wrapped(&meter, 48, 1001).associate().await.unwrap();
        let counter = HeadEnd::at(&meter, 16).await.get(1, obis("0.0.43.1.3"), 2).await.unwrap();
        assert_eq!(counter.as_integer(), meter.stats().counters.last().map(|&last| last.into()));
    }
}

#[tokio::test(start_paused = true)]
async fn every_protection_with_a_short_challenge_and_a_long_length() {
    for (protection, control) in
        [(Protection::Authenticated, 0x10), (Protection::Encrypted, 0x20), (Protection::Both, 0x30)]
    {
        for client in [32, 48] {
            let meter = quirky(|it| {
                (it.protection, it.reader_protection) = (protection, protection);
                (it.challenge_length, it.long_cipher_length) = (8, true);
            });
            let mut head_end = wrapped(&meter, client, 2000);
            head_end.associate().await.unwrap();
            assert_eq!(contains(&head_end.heard, &[0xAA, 0x0A, 0x80, 0x08]), client == 48);
            head_end.heard.clear();
            head_end.get(8, CLOCK, 2).await.unwrap();
            assert_eq!([8, 9, 10, 12].map(|at| head_end.heard[at]), [0xCC, 0x82, 0, control]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn other_mechanisms_and_the_gost_suite() {
    let gost = Keys::Gost { key: vec![7; 64].into(), suite: 3 };
    for (authentication, keys) in [
        (Authentication::High(vec![1; 16].into()), spec().keys),
        (Authentication::Md5(vec![3; 16].into()), spec().keys),
        (Authentication::Sha1(vec![4; 16].into()), spec().keys),
        (Authentication::Sha256(vec![2; 16].into()), spec().keys),
        (Authentication::Cmac { mechanism: 8 }, gost),
    ] {
        let meter = Meter::new(MeterSpec { authentication, keys, ..spec() }, &clock());
        assert_eq!(HeadEnd::at(&meter, 48).await.rows(DAILY, None).await.unwrap().len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dedicated_key_can_be_required() {
    for form in [Form::Global, Form::Dedicated] {
        let meter = quirky(|it| it.needs_dedicated_key = true);
        let mut settings = settings(&meter, 48);
        settings.ciphering.as_mut().unwrap().form = form;
        let mut head_end = HeadEnd::open(&line(&meter), settings).await.unwrap();
        let clock = dlms::Attribute { class: 8, obis: CLOCK, index: 2 };
        assert_eq!(head_end.try_get(clock.into()).await.is_ok(), form == Form::Dedicated);
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_pdu_takes_many_blocks_with_a_changed_invoke_byte() {
    let meter = quirky(|it| (it.max_pdu, it.clears_service_class) = (100, true));
    let mut head_end = wrapped(&meter, 32, 1);
    head_end.associate().await.unwrap();
    head_end.heard.clear();
    assert_eq!(head_end.rows(LOAD, entries(1, 48)).await.unwrap().len(), 48);
    assert!(meter.stats().requests > 19);
    assert_eq!((head_end.heard[8], head_end.heard[10] & 0x40), (0xC4, 0));
}

#[tokio::test(start_paused = true)]
async fn an_idle_client_is_forgotten_and_connections_can_be_logged() {
    let mut spec = MeterSpec::spodes(sim::Category::D, 17);
    spec.quirks.logs_connections = true;
    let meter = Meter::new(spec, &clock());
    let mut head_end = HeadEnd::at(&meter, 32).await;
    assert_eq!(held(&meter, obis("0.0.99.98.5"))[0].cells[0].value, "2");
    tokio::time::sleep(HOUR).await;
    let clock = dlms::Attribute { class: 8, obis: CLOCK, index: 2 };
    assert_eq!(head_end.try_get(clock.into()).await, Err(Error::LinkRefused));
}
