"""The dashboard and the alert rules, against a real Prometheus."""

import json
import math
import re
import subprocess

from lab import REPOSITORY
from lab.browser import Browser
from lab.network import ORIGIN
from lab.origins import url
from lab.probe import watch
from lab.prometheus import ALERTS, Prometheus
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin
from lab.site import address
from lab.tcp_server import serve
from lab.wait import wait_until

DASHBOARD = json.loads((REPOSITORY / "appliance/grafana/millpond.json").read_text())
# What Grafana would put in.
VARIABLES = {"$instance": ".+", "$__rate_interval": "5m", "$__range": "5m"}
# Nothing in this test fills a tier, goes wrong, observes or preloads.
QUIET_PANELS = {"Viewers", "Evictions a minute", "Trouble a minute", "Restarts and bugs"}
QUIET_PANELS |= {"Observed traffic", "Preloaded traffic"}
CLUSTER_PANELS = {"Saved by siblings", "Siblings seen", "Cluster events a minute"}


def promtool(*arguments, text=""):
    done = subprocess.run(["promtool", *arguments], input=text, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def selectors(query):
    return re.findall(r"\b(?:millpond_\w+|up\b)(?:\{.*?\})?", query)


def expanded(query):
    return re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query)


def test_every_query_of_the_dashboard_and_the_alerts_finds_its_numbers(lab, box, tmp_path):
    ScriptedOrigin(lab, titles.h264_and_aac(seconds=9))
    box.start()
    promtool("check", "metrics", text=box.get("/metrics")[1])
    prometheus = Prometheus(lab, tmp_path)
    panels = {
        (panel["title"], panel["id"]): [expanded(target["expr"]) for target in panel["targets"]]
        for panel in DASHBOARD["panels"]
        if panel["type"] != "row"
    }

    def alerts():
        (group,) = prometheus.api("rules")["groups"]
        return group["rules"]

    # Before any viewer, every series that a query names is there.
    queries = [query for panel in panels.values() for query in panel]
    for query in queries + [alert["query"] for alert in alerts()]:
        assert selectors(query), query
        assert [name for name in selectors(query) if not prometheus.values(name)] == []

    watch(lab, url(), "udp", seconds=7)
    watch(lab, url(), "udp")
    watch(lab, url(), "tcp")
    assert box.results(3) == ["miss", "partial", "hit"]
    serve(lab, 554, lambda stream: stream.recv(100))
    with lab.viewer.connect((ORIGIN, 554)) as stream:
        stream.sendall(b"\0 is no RTSP\r\n\r\n")
        wait_until(lambda: prometheus.values("millpond_bypassed_total > 0"), "a bypass")
    promtool("check", "metrics", text=box.get("/metrics")[1])

    for (title, _), queries in panels.items():
        answers = [prometheus.values(query) for query in queries]
        assert all(answer and all(map(math.isfinite, answer)) for answer in answers), title
        assert title in QUIET_PANELS | CLUSTER_PANELS or any(map(any, answers)), title
    # Prometheus stretches an increase to the edges of its window, by the same factor for each.
    shown = {title: prometheus.values(queries[0])[0] for (title, _), queries in panels.items()}
    share = box.metric("saved_bytes_total") / box.metric("viewer_bytes_total")
    assert math.isclose(shown["Byte-hit ratio"], share, rel_tol=0.01)
    assert math.isclose(shown["Hit ratio"], 1 / 3, rel_tol=0.01)

    _, boxes = DASHBOARD["templating"]["list"]
    series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", boxes["query"]).groups()
    assert prometheus.api(f"label/{label}/values", **{"match[]": series}) == ["127.0.0.1:9554"]

    assert {alert["health"] for alert in alerts()} == {"ok"}
    assert [a["name"] for a in alerts() if a["alerts"] and a["name"] != "MillpondSendingLate"] == []
    box.kill()
    wait_until(lambda: prometheus.values('ALERTS{alertname="MillpondDown"}'), "the alert")


def test_the_dashboard_and_the_page_show_what_siblings_save(site, tmp_path):
    for lab in site.labs:
        ScriptedOrigin(lab, titles.h264_and_aac(seconds=3))
    site.start()
    watch(site.labs[0], url(), "tcp")
    home = site.wait_for_one_copy(url())
    lab = site.labs[(home + 1) % 3]
    prometheus = Prometheus(lab, tmp_path)

    watch(lab, url(), "tcp")

    panels = [panel for panel in DASHBOARD["panels"] if panel["title"] in CLUSTER_PANELS]
    queries = [expanded(panel["targets"][0]["expr"]) for panel in panels]
    assert len(queries) == len(CLUSTER_PANELS)
    wait_until(lambda: all(any(prometheus.values(query)) for query in queries), "their numbers")
    browser = Browser(lab, lab.box)
    browser.open("http://127.0.0.1:9554/")
    browser.wait_for("document.querySelectorAll('#siblings .row').length === 2")
    assert re.search(rf"{address(home)}:9555\s+saved us \d+ KiB", browser.text("#siblings"))
    site.stop_etcd()
    browser.wait_for("document.querySelector('#notices').innerText.includes('Serving alone')")


# One sample a minute, in promtool's notation: a start, a step and a count.
ZERO, ONE, RISING = "0x40", "1x40", "0+100x40"
HEALTHY = {
    'up{job="millpond"}': ONE,
    "millpond_last_reload_successful": ONE,
    "millpond_cluster_joined": ZERO,
    "millpond_cluster_configured": ZERO,
    "millpond_disk_errors_total": "0 1x39",
    'millpond_cache_limit_bytes{tier="disk"}': ONE,
    "millpond_queue_drops_total": "0 9x39",
    'millpond_send_lateness_seconds_bucket{le="0.1"}': "0+199x40",
    "millpond_send_lateness_seconds_count": "0+200x40",
    'millpond_handovers_total{result="matched"}': RISING,
    'millpond_handovers_total{result="refused"}': "0+10x40",
    'millpond_bypassed_total{reason="tls"}': RISING,
}
CAUSES = {
    "MillpondDown": {'up{job="millpond"}': ZERO},
    "MillpondReloadFailed": {"millpond_last_reload_successful": ZERO},
    "MillpondDiskUnusable": {'millpond_cache_limit_bytes{tier="disk"}': ZERO},
    "MillpondDiskErrors": {"millpond_disk_errors_total": RISING},
    "MillpondQueueDrops": {"millpond_queue_drops_total": RISING},
    "MillpondSendingLate": {'millpond_send_lateness_seconds_bucket{le="0.1"}': "0+190x40"},
    "MillpondHandoversFailing": {'millpond_handovers_total{result="refused"}': RISING},
    "MillpondTurningViewersAway": {'millpond_bypassed_total{reason="at_capacity"}': RISING},
    "MillpondServingAlone": {"millpond_cluster_configured": ONE},
}


def test_each_alert_fires_for_its_own_cause_and_no_other(tmp_path):
    def case(alert, cause):
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if cause else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": s, "values": v} for s, v in (HEALTHY | cause).items()],
            "promql_expr_test": [{"expr": query, "eval_time": "35m", "exp_samples": firing}],
        }

    cases = [case(*pair) for pair in {"none": {}, **CAUSES}.items()]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": cases}))

    assert re.findall(r"alert: (\w+)", ALERTS.read_text()) == list(CAUSES)
    promtool("check", "rules", "--lint-fatal", ALERTS)
    promtool("test", "rules", tmp_path / "cases.yml")
