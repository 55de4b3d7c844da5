"""The web console, in headless Chromium. With BALLAST_SCREENSHOTS set to a directory, each page is saved there."""

import os
import queue
import re
import shutil
import subprocess
import threading
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

from test_replication import Side
from test_upgrade import StandIn, release_of
from testbed import MIB, Account, Cluster, Ledger, LoopDevice, Node, random_bytes, unique_name, wait_until

DESKTOP, PHONE = (1200, 760), (375, 760)
SCRIPT = "<img src=x onerror=\"document.title='ran'\"><script>document.title='ran'</script>"


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    expect.set_options(timeout=60_000)
    # Chromium can resolve no name, so neither it nor the console reaches beyond this machine.
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic", "--disable-gpu"]
    offline += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """A script's error, a breach of the content policy, or a request to another origin fails the test."""
    page, faults, origins = browser.new_context().new_page(), [], set()
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: origins.add(request.url.split("/")[2]))
    yield page
    page.context.close()
    assert not faults and len(origins) == 1


def look(page: Page, name: str) -> None:
    """Neither a page nor its dialog may be wider than its window."""
    expect(page.locator("[aria-busy]")).to_have_count(0)
    for width, height in (PHONE, DESKTOP):
        page.set_viewport_size({"width": width, "height": height})
        assert page.locator("html").evaluate("html => html.scrollWidth") <= width, name
        assert page.locator("dialog").evaluate_all("all => all.every(it => it.scrollWidth <= it.clientWidth)"), name
        if directory := os.environ.get("BALLAST_SCREENSHOTS"):
            page.screenshot(path=f"{directory}/{name}-{width}.png", full_page=not page.locator("dialog").count())


def log_in(page: Page, node: Node, tenant: Account | None = None) -> None:
    name = unique_name("admin")
    password = node.admin_json("login", "create", name, *(["--tenant", tenant.name] if tenant else []))["password"]
    page.goto(node.admin_endpoint)
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    press(page, "Log in")


def press(within: Page | Locator, label: str) -> None:
    within.get_by_role("button", name=label, exact=True).click()


def follow(page: Page, label: str) -> None:
    """Returns once the page has been left, so that nothing is looked for on the old one."""
    link = page.get_by_role("link", name=label, exact=True).first.element_handle()
    link.click()
    link.wait_for_element_state("hidden")


def card(page: Page, title: str) -> Locator:
    return page.locator("section", has=page.get_by_role("heading", name=title, exact=True))


def submit(page: Page, verb: str, fields: dict[str, str], within: Locator | None = None) -> Locator:
    """Opens a dialog by its button, fills it in and sends it."""
    press(within or page, verb)
    dialog = page.get_by_role("dialog")
    for label, value in fields.items():
        dialog.get_by_label(label, exact=True).fill(value)
    press(dialog, verb)
    return dialog


def shown_key(dialog: Locator) -> Account:
    key = Account(*(dialog.get_by_label(label, exact=True).input_value() for label in ("Access key", "Secret key")))
    press(dialog, "Done")
    return key


def upload(page: Page, name: str, data: bytes) -> None:
    page.locator("input[type=file]").set_input_files({"name": name, "mimeType": "text/html", "buffer": data})


def test_a_newcomer_logs_in_and_gives_a_team_a_bucket_and_a_key(page: Page, node: Node) -> None:
    page.goto(node.admin_endpoint)
    look(page, "login")
    follow(page, "Make an operator's login")
    for label, value in {"Admin token": "a guess", "Name": "ann", "Password": "twelve-long!"}.items():
        page.get_by_label(label).fill(value)
    press(page, "Create login")
    expect(page.get_by_role("alert")).to_contain_text("token is missing or wrong")
    look(page, "first-login")
    page.get_by_label("Admin token").fill((node.data_dir / "admin-token").read_text().strip())
    press(page, "Create login")
    expect(page.get_by_role("heading", level=1)).to_have_text("All is well")

    press(page, "Create tenant")
    page.get_by_label("Name").fill("research")
    page.get_by_label("First bucket").fill("results")
    page.get_by_label("Let them log in").check()
    look(page, "new-tenant")
    press(page.get_by_role("dialog"), "Create tenant")
    script = page.get_by_label("To try it in a shell").input_value()
    password = page.get_by_label("Password", exact=True).input_value()
    look(page, "tenant-ready")
    node.s3(shown_key(page.get_by_role("dialog"))).put_object(Bucket="results", Key="first-result")
    assert b"first-result" in subprocess.run(["bash", "-ec", script], check=True, capture_output=True).stdout

    follow(page, "Tenants")
    dialog = submit(page, "Create tenant", {"Name": "rivals", "First bucket (optional)": "results"})
    expect(page.get_by_text("The bucket was not made.")).to_be_visible()
    assert node.s3(shown_key(dialog)).list_buckets()["Buckets"] == []
    submit(page, "Set limits", {"Byte quota": "1GiB"}, page.get_by_role("row", name="research"))
    expect(page.get_by_role("row", name="research")).to_contain_text("1.0 GiB")
    look(page, "tenants")
    follow(page, "research")
    follow(page, "Logins")
    look(page, "logins")

    page.locator("summary").click()
    press(page, "Log out")
    page.get_by_label("Name").fill("research")
    page.get_by_label("Password").fill(password)
    press(page, "Log in")
    expect(page.get_by_role("link", name="results")).to_be_visible()
    page.locator("summary").click()
    submit(page, "Change password", {"Old password": password, "New password": "of our own choosing"})
    expect(page.get_by_role("status")).to_have_text("The password is changed.")
    node.admin("login", "delete", "research", "--yes")
    page.reload()
    expect(page.get_by_role("button", name="Log in")).to_be_visible()


def test_a_file_is_uploaded_downloaded_and_shared(page: Page, shared_node: Node, tenant: Account) -> None:
    log_in(page, shared_node, tenant)
    dialog = submit(page, "Create bucket", {"Name": "a..b"})
    expect(dialog.get_by_role("alert")).not_to_be_empty()
    press(dialog, "Cancel")
    submit(page, "Create bucket", {"Name": (bucket := unique_name())})
    expect(page.get_by_role("link", name=bucket)).to_be_visible()
    follow(page, "Access keys")
    s3 = shared_node.s3(shown_key(submit(page, "Create key", {})))
    look(page, "keys")

    follow(page, "Buckets")
    follow(page, bucket)
    page.get_by_label("Find").fill("2030/")
    page.get_by_label("Find").press("Enter")
    expect(page.get_by_role("link", name="2030")).to_be_visible()
    name, data = "run 1 + é.bin", random_bytes(3 * MIB)
    upload(page, name, b"a first try")
    expect(page.get_by_role("row", name=name)).to_contain_text("11 B")
    upload(page, name, data)
    press(page.get_by_role("dialog"), "Overwrite")
    expect(page.get_by_role("row", name=name)).to_contain_text("3.0 MiB")
    with page.expect_download() as download:
        press(page, "Download")
    assert (download.value.suggested_filename, Path(download.value.path()).read_bytes()) == (name, data)
    assert s3.get_object(Bucket=bucket, Key=f"2030/{name}")["Body"].read() == data

    submit(page, "Share", {})
    assert urllib.request.urlopen(page.get_by_label("Link", exact=True).input_value()).read() == data
    look(page, "share")
    press(page, "Done")
    follow(page, "Buckets")
    expect(page.get_by_role("row", name=bucket)).to_contain_text("3.0 MiB")
    look(page, "buckets")


def test_a_disk_that_fails_is_seen_replaced_and_repaired(
    page: Page, make_node: Callable[..., Node], make_loop_device: Callable[..., LoopDevice]
) -> None:
    *disks, spare = (make_loop_device() for _ in range(4))
    node = make_node(disks=disks)
    node.admin("settings", "set", "repair_mib_per_second", "1")
    ledger = Ledger(node.make_bucket())
    for number in range(40):
        ledger.put(node.s3(), f"key-{number}", MIB)
    log_in(page, node)
    expect(page.get_by_role("heading", level=1)).to_have_text("All is well")

    os.truncate(disks[2].backing_file, 0)
    subprocess.run(["losetup", "--set-capacity", disks[2]], check=True)
    ledger.put(node.s3(retry=True), "meets the fault", MIB)
    expect(page.get_by_role("heading", level=1)).to_contain_text("needs attention")
    expect(page.get_by_text("Disk 3 of node 1 has failed")).to_be_visible()
    look(page, "overview-failed")
    press(page, "Replace")
    page.get_by_label("Unused drive").select_option(str(spare.path))
    look(page, "replace")
    press(page.get_by_role("dialog"), "Replace")
    expect(page.get_by_text("Ballast is putting the data right")).to_be_visible()
    progress = page.get_by_role("progressbar", name="Repair")
    expect(progress).to_have_attribute("value", re.compile("^[1-9]"))
    look(page, "overview-repairing")

    node.admin("settings", "set", "repair_mib_per_second", "256")
    expect(page.get_by_role("heading", level=1)).to_have_text("All is well")
    expect(card(page, "Repair")).to_contain_text("Nothing awaits repair")
    # Without another of the old disks, every object needs what was rebuilt.
    node.stop()
    node.disks = [disks[0].path, spare.path]
    ledger.check_all(node.start().s3())


def test_one_console_shows_and_mends_the_whole_cluster(page: Page, make_cluster: Callable[..., Cluster]) -> None:
    first, second, third = make_cluster(["north", "north", "south"], disks=2, disk_size="64MiB")
    bucket = first.make_bucket()
    first.s3().put_object(Bucket=bucket, Key="k", Body=random_bytes(4 * MIB))
    log_in(page, first)

    def charted() -> bool:
        second.s3().get_object(Bucket=bucket, Key="k")["Body"].read()
        return bool(re.search(r"Peak [\d.]+ MiB/s", card(page, "Throughput").inner_text()))

    wait_until(charted, "another node's traffic to be charted")
    expect(card(page, "Latency")).to_contain_text(re.compile(r"Peak (?!0.0 )[\d.]+ ms"))
    look(page, "overview")
    third.kill()
    expect(page.get_by_text("start node 3 at")).to_be_visible()
    look(page, "overview-node-down")

    third.disks.pop().unlink()
    third.start()
    follow(page, "Hardware")
    expect(missing := page.get_by_role("row", name="missing")).to_have_count(1)
    look(page, "hardware")
    submit(page, "Replace", {"Path": str(spare := third.directory / "spare"), "Size in GiB": "0.0625"}, missing)
    expect(missing).to_have_count(0)
    assert [disk["node"] for disk in first.status()["disks"] if disk["path"] == str(spare)] == [3]
    submit(page, "Add node", {})
    assert page.get_by_label("Join token").input_value()
    look(page, "add-node")


def test_replication_shows_what_waits_until_it_is_sent(page: Page, make_node: Callable[..., Node]) -> None:
    near, far = (Side.on(make_node(disk_size="64MiB"), versioned=False) for _ in range(2))
    near.mirror(far)
    far.node.stop()
    near.call("put_object", Key="k", Body=b"x")
    log_in(page, near.node)
    expect(card(page, "Replication")).to_contain_text("1 version left to send")
    expect(page.get_by_role("row", name=near.bucket)).to_contain_text("1 (1 B)")
    look(page, "overview-replicating")
    far.node.start()
    expect(card(page, "Replication")).to_contain_text("Nothing waits to be sent")


def test_the_clusters_settings_are_changed(page: Page, node: Node) -> None:
    log_in(page, node)
    follow(page, "Settings")
    page.get_by_label("Consistency of new buckets").select_option("strong-global")
    for label in ("Encrypt new objects", "Compress new objects", "Let new buckets have Object Lock"):
        page.get_by_label(label).click()
    before = node.admin_json("settings", "show")
    press(card(page, "Buckets and objects"), "Save")
    expect(page.get_by_role("status")).to_have_text("Saved.")
    look(page, "settings")
    changes = {"consistency": "strong-global", "encrypt_by_default": True, "compress": True}
    assert node.admin_json("settings", "show") == before | changes | {"object_lock_allowed": False}
    follow(page, "Upgrade")
    expect(card(page, "Stored formats")).to_contain_text("no newer one")
    look(page, "upgrade")


def test_an_appliance_is_upgraded_from_a_bundle(page: Page, make_node: Callable[..., Node], cleanup: ExitStack) -> None:
    node, reboots = make_node(disk_size="64MiB", start=False), queue.Queue()
    machine = cleanup.enter_context(StandIn(node, [], reboots))
    threading.Thread(target=machine.serve_forever).start()
    cleanup.callback(machine.shutdown)
    node.flags += ["--appliance-socket", machine.server_address]
    node.start().wait_health("ok")
    log_in(page, node)
    follow(page, "Upgrade")
    press(page, "Upgrade")
    dialog, bundle = page.get_by_role("dialog"), b"signed" + random_bytes(MIB)

    def send(contents: bytes) -> None:
        dialog.get_by_label("Bundle").set_input_files({"name": "new.bundle", "mimeType": "a/b", "buffer": contents})
        press(dialog, "Upgrade")

    send(b"altered")
    expect(dialog.get_by_role("alert")).to_contain_text("the bundle was altered")
    look(page, "upgrade-refused")
    send(bundle)
    expect(page.get_by_role("heading", name=f"Upgrade to {release_of(bundle)}")).to_contain_text("running")
    look(page, "upgrade-running")
    reboots.get(timeout=60).reboot()
    expect(page.get_by_role("button", name="Log in")).to_be_visible()
    log_in(page, node)
    follow(page, "Upgrade")
    expect(page.get_by_role("heading", name=f"Upgrade to {release_of(bundle)}")).to_contain_text("done")


def test_a_tenant_manages_its_bucket_and_its_users(page: Page, shared_node: Node, tenant: Account) -> None:
    s3, bucket = shared_node.s3(tenant), shared_node.make_bucket(tenant, ObjectLockEnabledForBucket=True)
    log_in(page, shared_node, tenant)
    expect(page.get_by_role("link", name=bucket)).to_be_visible()
    expect(page.get_by_role("link", name="Hardware")).to_have_count(0)
    follow(page, "Bucket settings")

    def save(title: str) -> None:
        section = card(page, title).element_handle()
        press(card(page, title), "Save")
        section.wait_for_element_state("hidden")

    page.get_by_label("Default retention").select_option("GOVERNANCE")
    save("Object Lock")
    page.get_by_label("Level").select_option("strong-global")
    save("Consistency")
    page.get_by_label("Encrypt new objects").check()
    save("Encryption")
    policy = '{"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:RestoreObject", "Resource": "*"}}'
    page.get_by_label("Bucket policy").fill(policy)
    save("Policy")
    for name in ("logs", "drafts"):
        submit(
            page, "Add rule", {"Name": name, "Keys that start with": f"{name}/", "Days until an object expires": "30"}
        )
        expect(page.get_by_role("row", name=name)).to_contain_text("expire after 30 days")
    expect(page.get_by_label("Level")).to_have_value("strong-global")
    look(page, "bucket-settings")
    s3.put_object(Bucket=bucket, Key="logs/k")
    head = s3.head_object(Bucket=bucket, Key="logs/k")
    assert (head["ObjectLockMode"], head["ServerSideEncryption"]) == ("GOVERNANCE", "AES256")
    assert 'rule-id="logs"' in head["Expiration"] and s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy

    follow(page, "Users and groups")
    for verb, name in [("Create user", "ann"), ("Create group", "readers")]:
        submit(page, verb, {"Name": name})
        expect(page.get_by_role("cell", name=name)).to_be_visible()
    press(page, "Set groups")
    page.get_by_role("checkbox", name="readers").check()
    press(page.get_by_role("dialog"), "Set groups")
    expect(card(page, "Users")).to_contain_text("readers")
    look(page, "users")
    press(page, "Set policy")
    expect(page.get_by_role("textbox", name="Policy")).to_have_value(re.compile("s3:Get"))
    key = shared_node.admin_json("key", "create", tenant.name, "--user", "ann")
    shared_node.s3(Account(key["access_key"], key["secret_key"])).head_object(Bucket=bucket, Key="logs/k")


def test_any_key_stays_text_and_can_be_reached(page: Page, shared_node: Node, tenant: Account) -> None:
    s3, bucket = shared_node.s3(tenant), shared_node.make_bucket(tenant)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name = SCRIPT.replace("/", "|")
    for key in (name, "..", "a#?%/..", "a#?%/.."):
        s3.put_object(Bucket=bucket, Key=key, Body=SCRIPT.encode(), ContentType="text/html", Metadata={"note": SCRIPT})
    s3.put_object_tagging(Bucket=bucket, Key=name, Tagging={"TagSet": [{"Key": "<b>", "Value": SCRIPT}]})
    log_in(page, shared_node, tenant)
    follow(page, bucket)
    expect(page.get_by_role("cell", name=name, exact=True)).to_be_visible()
    look(page, "objects")
    press(page, name)
    for text in (name, f"<b> = {SCRIPT}", f"note: {SCRIPT}"):
        expect(page.get_by_role("dialog").get_by_text(text, exact=True)).to_be_visible()
    look(page, "details")
    assert page.locator("dialog :is(img, script, b), main :is(img, script)").count() == 0
    press(page, "Done")
    with page.expect_download() as download:
        press(page.get_by_role("row", name="onerror"), "Download")
    assert Path(download.value.path()).read_text() == SCRIPT
    submit(page, "Delete", {}, page.get_by_role("row", name="onerror"))
    expect(page.get_by_role("row", name="onerror")).to_have_count(0)

    follow(page, "a#?%/")
    expect(page.get_by_role("heading", name="a#?%")).to_be_visible()
    submit(page, "Delete", {})
    expect(page.get_by_text("Nothing to show.")).to_be_visible()
    page.get_by_label("Show versions").click()
    expect(page.get_by_role("button", name="Download")).to_have_count(2)
    expect(page.get_by_role("row", name="delete marker")).to_have_count(1)
    look(page, "versions")
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [".."]
    assert page.title() != "ran" and page.locator("main img, main script").count() == 0


def test_a_stored_page_never_runs_in_the_consoles_origin(page: Page, shared_node: Node, tenant: Account) -> None:
    bucket = shared_node.make_bucket(tenant)
    log_in(page, shared_node, tenant)
    follow(page, bucket)
    upload(page, "page.html", b"<p>stored</p><script>localStorage.setItem('ran', 'yes')</script>")
    with page.expect_download() as download:
        press(page, "Download")
    # The ticket's URL, opened as a page, is still only a file to save.
    with page.expect_download():
        page.evaluate("url => location.assign(url)", download.value.url)

    # No browser sends the session's token when it opens a page. If one did, the page would have no origin.
    token = page.evaluate("localStorage.getItem('session')")
    tab = page.context.new_page()
    tab.set_extra_http_headers({"Authorization": f"Bearer {token}"})
    tab.goto(f"{shared_node.admin_endpoint}/s3/{tenant.account_id}/%2F{bucket}%2Fpage.html")
    expect(tab.get_by_text("stored")).to_be_visible()
    assert (tab.evaluate("origin"), page.evaluate("localStorage.getItem('ran')")) == ("null", None)


def test_a_long_folder_is_paged(page: Page, shared_node: Node, tenant: Account) -> None:
    bucket, raw = shared_node.make_bucket(tenant), shared_node.raw(tenant)
    for number in range(101):
        raw.request("PUT", f"/{bucket}/key {number:03}")
    log_in(page, shared_node, tenant)
    follow(page, bucket)
    follow(page, "Next page")
    expect(page.locator("tbody td:first-child")).to_have_text(["key 100"])


def test_an_ilm_policy_is_simulated_and_then_activated(page: Page, node: Node) -> None:
    node.s3().put_object(Bucket=(bucket := node.make_bucket()), Key="k", Body=b"x")
    log_in(page, node)
    follow(page, "ILM")
    sound = page.get_by_label("Policy").input_value()
    page.get_by_label("Policy").fill(sound.replace("auto", "ec:4+2"))
    press(page, "Simulate")
    expect(page.get_by_role("alert")).to_contain_text("needs 6 disks")
    page.get_by_label("Policy").fill(sound)
    press(page, "Simulate")
    expect(page.get_by_role("row", name="default")).to_contain_text("1 B")
    look(page, "ilm")
    page.get_by_label("Policy").fill(doomed := sound + "delete_on_day = 30\n")
    page.get_by_label("Simulate for one object").fill(f"{bucket}/k")
    page.get_by_label("Simulate as of").fill("2099-01-01")
    press(page, "Simulate")
    expect(page.get_by_text("Is deleted")).to_be_visible()
    press(page, "Activate")
    expect(page.get_by_role("dialog")).to_contain_text("delete objects for good")
    assert node.admin_json("ilm", "show")["policy"] is None
    press(page.get_by_role("dialog"), "Activate")
    expect(page.get_by_text("in force", exact=True)).to_be_visible()
    assert node.admin_json("ilm", "show")["policy"] == doomed
