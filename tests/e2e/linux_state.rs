//! A Linux program's `/state`, from one job to the next.

use crate::building::Project;

const LEDGER: &str = "import os, sqlite3, sys
database = sqlite3.connect('/state/ledger.db')
database.execute('pragma journal_mode = wal')
database.execute('create table if not exists debt (amount)')
amount = int(open('/input/amount').read())
database.execute('insert into debt values (?)', (amount,))
database.commit()
print(*database.execute('select sum(amount) from debt').fetchone())
sys.stdout.flush()
# Nothing is closed or synced.
os._exit(amount < 0)
";

impl Project {
    /// What `job` prints with these flags.
    #[track_caller]
    fn printed_with(&self, flags: &str) -> String {
        self.prt(&format!("run job {flags} --stdout printed --json")).json(0);
        String::from_utf8(self.read("printed")).unwrap()
    }
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn sqlite_goes_on_from_the_last_job_that_ended_well() {
    let project = Project::new();
    project.write("app/ledger.py", LEDGER);
    project.build("--package python3 --root app --state-size 8MiB", "python3 /ledger.py").json(0);
    ["5", "7", "-1"].iter().for_each(|amount| project.write(&format!("in{amount}/amount"), amount));
    assert_eq!(project.printed_with("--input in5 --store first"), "5\n");
    assert_eq!(project.printed_with("--input in7 --after first --store second"), "12\n");
    project.prt("run job --input in-1 --after second --store failed");
    project.prt("run job --input in5 --after failed").refused("failed with exit code 1");
    assert_eq!(project.printed_with("--input in5 --after second"), "17\n");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn the_next_job_finds_every_kind_of_file_and_a_full_state_is_an_error_of_the_write() {
    let project = Project::new();
    project.write("app/start", "cd /state; sh -e /input/script");
    project.build("--root app --state-size 4MiB", "sh /start").json(0);
    let list = "stat -c '%N %F %a %h %u %Y' d d/* link hard pipe; cat hard";
    let make = format!(
        "ls -A; mkdir d; echo 1 > 'd/é b'; chmod 640 d/*; chown 7 d/*; ln d/* hard; ln -s d link; mkfifo pipe
        sleep 100 > held &
        {list}"
    );
    project.write("make/script", make);
    project.write("list/script", list);
    project
        .write("fill/script", "head -c 5M /dev/zero > large || echo full; rm large; echo 2 > hard");
    let made = project.printed_with("--input make --store made");
    assert!(made.starts_with("'d' directory 755"), "{made}");
    assert_eq!(project.printed_with("--input list --after made"), made);
    assert_eq!(project.printed_with("--input fill --after made --store filled"), "full\n");
    assert!(project.printed_with("--input list --after filled").ends_with("\n2\n"));
}
