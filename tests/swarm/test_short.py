"""The one test on a real swarm that always runs."""

from tests.support.host import wait_for
from tests.support.shell_gate import ShellGate


def test_sessions_spread_over_both_nodes_and_one_outlives_a_partition(swarm, swarm_home):
    host = swarm_home(link_seconds=3).start()
    gate = ShellGate(host)
    messages = {chat: gate.hold_turn(chat) for chat in ("one", "two")}
    placed = {event["node"]: event["session"] for event in host.events("sandbox.placed")}
    assert set(placed) == {"manager", "worker"}

    with swarm.worker.cut_off():
        wait_for(lambda: not swarm.worker.sandboxes(), "the runner to stop itself")
        gate.open()
        states = [host.state(message, chat) for chat, message in messages.items()]
    swarm.await_nodes()

    assert states == ["answered"] * 2
    assert [host.texts(chat) for chat in messages] == [["through"]] * 2
    assert gate.entries() == 3  # the offline model repeats a command that it is told was cut short
    assert [event["session"] for event in host.events("sandbox.fenced")] == [placed["worker"]]
