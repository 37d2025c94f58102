from tests.support.host import LONGEST_WAIT, wait_for


def pending(host):
    """The one open request."""
    (approval,) = wait_for(lambda: host.ok("GET", "/v1/approvals"), "a request")
    return approval


def decide(host, decision="approve", approval=None, **fields):
    """Decide as the owner, and return the request once it has been carried out."""
    key = (approval or pending(host))["id"]
    host.ok("POST", f"/v1/approvals/{key}/decision", {"decision": decision, **fields})
    return host.ok("GET", f"/v1/approvals/{key}?wait={LONGEST_WAIT}")


def grant(host, user, role="member", agent="main"):
    host.ok("POST", "/v1/roles", {"user": user, "role": role, "agent": agent})


def room(host, name, *wirings, **fields):
    """A group chat. Each wiring is an agent's name and its settings; the agent is made if need be."""
    host.ok("POST", "/v1/rooms", {"id": name, "group": True, **fields})
    for agent, settings in wirings:
        host.call("POST", "/v1/agents", {"name": agent})
        host.ok("POST", f"/v1/wirings/{name}/{agent}", settings)


def cards(host, chat="admin"):
    return [message for message in host.out(chat) if message["buttons"]]


def audit(host, kind):
    return host.ok("GET", f"/v1/audit?type={kind}")


def heard(host):
    """All the bytes of every inbound mailbox."""
    return b"".join(path.read_bytes() for path in host.home.sessions.glob("*/in/inbound.db"))
