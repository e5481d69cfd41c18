//! The live view as a reader uses it: during entry, among many disputes, by keyboard and on a phone.

use crate::{
    browser::Browser,
    clocks::EASY,
    cluster::Cluster,
    common::{eventually, run},
    view::Held,
};
use nix::sys::signal::Signal;
use serde_json::json;

const TAB: char = '\u{e004}';
const ENTER: char = '\u{e007}';

fn open(cluster: &Cluster) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("http://{}", cluster.http));
    browser
}

fn nickname(cluster: &Cluster, name: &str) -> String {
    let peer = cluster.peer(name).to_string();
    format!("…{}", &peer[peer.len() - 6..])
}

fn is_in_sight(browser: &Browser, selector: &str) -> bool {
    let script = format!(
        "(element => {{ const box = element.getBoundingClientRect(); \
         return element.contains(document.elementFromPoint(box.x + box.width / 2, box.y + 5)) }})(document.querySelector('{selector}'))"
    );
    browser.eval(&script) == true
}

/// Waits until the page has been drawn with a later time.
fn await_update(browser: &Browser) {
    let before = browser.texts("dd");
    eventually("the page is updated", || browser.texts("dd") != before);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn entry_shows_each_party_and_a_cancelled_dispute_blames_nobody() {
    let cluster = Cluster::new();
    let browser = open(&cluster);
    let _nodes =
        [("in", ""), ("slow", "--supervised --hold entry"), ("small", "--max-memory 1MiB")]
            .map(|(name, flags)| cluster.node(name, flags));
    let mut submit = cluster.submit(
        &format!("addi --require {}", cluster.peer("away")),
        &["in", "slow", "small", "away"],
    );
    let id = submit.wait_for("opened dispute ");
    let await_row = |name, text| {
        browser.wait_for("#attendance li", &format!("{}{text}", nickname(&cluster, name)))
    };
    await_row("in", "entered, in team ");
    await_row("slow", "running");
    await_row("small", "withdrew: ");
    await_row("away", "required; not here");
    browser.wait_for("#outcome", "entry closes in ");
    browser.wait_for("#entry-limit", "That is the longest wait, and 1 node is at work");
    browser.look("entry");

    let referee = cluster.referee.as_ref().unwrap();
    referee.signal(Signal::SIGSTOP);
    browser.wait_for("#notice", "does not answer");
    assert_eq!(browser.texts(".outcome.live").len(), 0);
    referee.signal(Signal::SIGCONT);
    let hold = cluster.hold_clocks();
    browser.wait_for("#notice", "The clocks are paused, since the referee was frozen");
    drop(hold);

    cluster.run(&format!("cancel {id} {} --data-dir me --json", cluster.join_flags())).json(0);
    browser.wait_for("#outcome", "cancelled");
    await_row("slow", "was running");
    let page = browser.eval("document.body.innerText").to_string();
    assert!(
        !["Taking entries", "missed", "closes", "paused"].iter().any(|word| page.contains(word)),
        "{page}"
    );
    browser.look("cancelled");
    browser.assert_no_errors();
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_live_match_works_by_keyboard_and_on_a_phone_and_looks_ended_once_cancelled() {
    let cluster = Cluster::new();
    let browser = open(&cluster);
    let _held = Held::start(&cluster, || ());
    browser.wait_for(".side", "has answered");
    browser.look("live");

    eventually("the keyboard reaches a party", || {
        browser.press(TAB);
        browser.eval("document.activeElement.matches('.side .party')") == true
    });
    browser.eval("window.focused = document.activeElement");
    browser.eval("getSelection().selectAllChildren(document.querySelector('.outcome code'))");
    let selected = browser.eval("String(getSelection())");
    await_update(&browser);
    assert_eq!(
        browser.eval("[document.activeElement === focused, String(getSelection())]"),
        json!([true, selected])
    );
    browser.press(ENTER);
    browser.wait_for("#path", "is in after 1 match");

    browser.act_as_phone();
    await_update(&browser);
    assert_eq!(browser.overflow("html"), 0);
    let small = "[...document.querySelectorAll('a, summary, input')].filter(e => Math.min(e.offsetWidth, e.offsetHeight) < 44)";
    assert_eq!(browser.eval(&format!("{small}.map(e => e.outerHTML)")), json!([]));
    browser.look("phone");
    browser.click(".box");
    eventually("the match is in sight", || {
        is_in_sight(&browser, "#verdict") && is_in_sight(&browser, ".side")
    });
    // A notice may come and go above it, on a slow host.
    eventually("an update leaves the page where it is", || {
        let scrolled = browser.eval("scrollY");
        await_update(&browser);
        assert_ne!(scrolled, 0);
        browser.eval("scrollY") == scrolled
    });
    browser.look("phone-match");

    let id = cluster.latest()["dispute"].as_str().unwrap().to_owned();
    cluster.run(&format!("cancel {id} {} --data-dir me --json", cluster.join_flags())).json(0);
    browser.wait_for("#verdict", "This match was not finished");
    eventually("nothing looks live", || browser.texts(".live, .task, .allowance").is_empty());
    browser.assert_no_errors();
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_link_leads_to_the_same_match_among_ten_disputes() {
    let cluster = Cluster::new();
    let browser = open(&cluster);
    let _nodes = [("honest", ""), ("liar", "--cheat reg:x0@14")]
        .map(|(name, flags)| cluster.node(name, flags));
    let settle = |roster| {
        cluster.submit("addi --max-steps 256 --strides 5,0 --reserve 10m", roster).end().json(0)
    };
    let first = settle(&["honest", "liar"]);
    browser.wait_for("#verdict", "by proof");
    browser.click(".crumb:not([aria-current])");
    browser.wait_for("#verdict", "wins in the next stage");
    let link = browser.eval("location.href").as_str().unwrap().to_owned();
    assert!(
        link.contains(first["dispute"].as_str().unwrap()) && link.ends_with("match=0.1"),
        "{link}"
    );

    (1..10).for_each(|_| drop(settle(&["honest"])));
    eventually("there are ten tabs", || browser.texts("nav a").len() == 10);
    for is_reloaded in [false, true] {
        if is_reloaded {
            browser.open("about:blank");
            browser.open(&link);
        }
        browser.wait_for("#verdict", "wins in the next stage");
        assert!(is_in_sight(&browser, "nav [aria-current]"));
    }
    // The roster is a doubt.
    assert_eq!(browser.texts(".doubted #outcome"), ["settled, with 1 doubt"]);
    assert_eq!(browser.texts("nav .doubted").len(), 10);
    browser.look("ten-disputes");

    let outer = browser.texts(".side h3 code");
    let marks = browser.texts(".row .for");
    assert!(
        marks.len() == 2 && outer.iter().all(|name| marks.contains(&name[..4].into())),
        "{outer:?} {marks:?}"
    );
    browser.enter("#follow input", "12D3");
    browser.wait_for("#notice", "fits 2 parties");
    assert_eq!(browser.texts("#path"), [""; 0]);
    browser.enter("#follow input", &outer[0]);
    browser.wait_for("#path", "Following");
    browser.open(&link.replace("match=0.1", "match=0.99"));
    browser.wait_for("#match", "no match “0.99”");
    browser.open("about:blank");
    browser.open(&format!("http://{}#match=0.1", cluster.http));
    browser.wait_for("#notice", "names a match but no dispute");
    browser.assert_no_errors();
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn three_hundred_teams_can_be_browsed() {
    let directory = tempfile::tempdir().unwrap();
    let mates = "--cheat silent ".repeat(7);
    let net = format!(
        "testnet addi --dishonest 299 {mates} --liars-per-process 150 --strides 0 {EASY} --dir net --json"
    );
    let result = run(directory.path(), &net).json(0);
    assert_eq!((&result["honest_won"], &result["teams"]), (&json!(true), &json!(300)));
    run(directory.path(), "report net/transcript.jsonl --json").json(0);
    let browser = Browser::start();
    browser.open(&format!("file://{}/transcript.html", directory.path().display()));
    assert_eq!(browser.texts(".round small")[0], "300 teams, 307 members");
    browser.click("summary");
    assert_eq!(browser.texts("summary"), ["+6"]);
    browser.click("details .party:last-child");
    browser.wait_for("#path", "won after");
    browser.click(r#"[data-key="round 0.0"]"#);
    browser.wait_for(".titles", " of 150");
    browser.look("300-teams");
    browser.act_as_phone();
    assert_eq!(browser.overflow("html"), 0);
    browser.look("300-teams-phone");
    browser.assert_no_errors();
}
