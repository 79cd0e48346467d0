"""One of OMNI's multicast service nodes: what it answers, and what it does each period."""

from collections.abc import Callable, Iterable
from itertools import combinations, count, pairwise
from typing import NamedTuple

from overlayd.lab.omni.messages import Describe, Description, Discover, JoinRequest, Lock, Measure, Ping, Report, Unlock
from overlayd.lab.omni.network import Endpoint, Network
from overlayd.lab.omni.position import Position
from overlayd.lab.omni.transaction import LEASE_IN_GIVE_UPS, Transaction, ping
from overlayd.trees.related.omni import rules
from overlayd.trees.related.shaping import run_to_end

ROOT = 0

# Tuning, in retry intervals.
_GATHERING = 8  # how long the root gathers JoinRequests for the initial tree
_MAX_BACKOFF = 16  # between two attempts to join or to leave

_LEAVE_ATTEMPTS = 12  # after which a node goes without handing over, as if it had crashed


class Settings(NamedTuple):
    """The paper's parameters, at its values."""

    period_us: int = 30_000_000  # τ
    swap_chance: float = rules.SWAP_CHANCE
    temperature: float = rules.TEMPERATURE
    initialise: bool = True  # whether the root builds a first tree for the nodes that start with it


class OmniNode:
    """Minimises the clients' mean delay, with sends that take no time. It starts to join as it is made."""

    def __init__(self, network: Network, node: int, fanout: int, clients: float, settings: Settings) -> None:
        self.position = Position(node, fanout, clients)
        self._endpoint = endpoint = Endpoint(network, node, self)
        self._settings = settings
        self._moves = count()
        self._applicants_ms: dict[int, float] | None = None  # at the root, until the initial tree stands
        self._joining = self._leaving = self._transforming = False
        self._child_timer = endpoint.timer("silent children", self._drop_silent_children)
        self._period_timer = endpoint.timer("period", self._on_period)
        self._period_timer.at(endpoint.now_us + endpoint.rng.randrange(settings.period_us))
        if node != ROOT:
            endpoint.spawn(self._apply())
        elif settings.initialise:
            endpoint.spawn(self._initialise())

    def set_clients(self, clients: float) -> None:
        self.position.clients = clients

    def leave(self) -> None:
        self._leaving = True
        self._endpoint.spawn(self._leave())

    def on_message(self, sender: int, message: object, reply: Callable[[object], None]) -> None:
        position, now_us = self.position, self._endpoint.now_us
        match message:
            case Ping():
                reply(None)
            case Describe():
                reply(position.describe())
            case Measure(peers):
                self._endpoint.spawn(self._measure(peers, reply))
            case Report(branch) if sender in position.children:
                position.hear(sender, branch, now_us)
                reply([*position.root_path, position.node])
            case Report() if not position.is_locked(now_us):  # a locked node may be about to adopt the sender
                reply(None)
            case Discover():
                self._on_discover(sender, message)
            case JoinRequest(root_ms):
                if self._applicants_ms is not None:
                    self._applicants_ms[sender] = root_ms
                reply(self._applicants_ms is not None)
            case Lock():
                reply(position.lock(message, now_us, LEASE_IN_GIVE_UPS * self._endpoint.give_up_us))
            case Unlock():
                reply(None)
                if rewiring := position.unlock(message, now_us):
                    self._child_timer.by(now_us + self._silence_us)
                    if rewiring.rejoin_at is not None:
                        self._endpoint.spawn(self._join(rewiring.rejoin_at))

    async def _measure(self, peers: list[int], reply: Callable[[object], None]) -> None:
        reply(await ping(self._endpoint, peers))

    def _begin(self, others: Iterable[Description] = ()) -> Transaction:
        return Transaction(self._endpoint, (self.position.node, next(self._moves)), [self.position.describe(), *others])

    async def _back_off(self, attempt: int) -> None:
        longest_us = min(2 * (attempt + 1), _MAX_BACKOFF) * self._endpoint.retry_us
        await self._endpoint.sleep(self._endpoint.rng.randrange(longest_us))

    # Each period: reports, failures and transformations.

    def _on_period(self) -> None:
        endpoint, position = self._endpoint, self.position
        self._period_timer.at(endpoint.now_us + self._settings.period_us)
        if position.parent is not None:
            endpoint.spawn(self._report(position.parent))
            if endpoint.rng.random() < self._settings.swap_chance:
                hops = rules.walk_length(len(position.root_path), endpoint.rng)
                endpoint.tell(position.parent, Discover(hops, [position.describe()]))
        if position.changed_below and position.children and not self._transforming:
            endpoint.spawn(self._transform())

    async def _report(self, parent: int) -> None:
        """Also measures the link to the parent, and finds out if the parent has failed."""
        position = self.position
        version = position.version
        answer = (await self._endpoint.ask({parent: Report(position.branch())})).get(parent)
        if position.version != version:
            return
        if answer and answer.body:
            position.root_path, position.parent_ms = answer.body, answer.delay_ms
        elif not position.is_locked(self._endpoint.now_us):
            position.drop_parent()
            ancestors = [node for node in position.root_path if node != parent]
            await self._join(ancestors[-1] if ancestors else ROOT)

    @property
    def _silence_us(self) -> int:
        """A child that runs is heard within a period and the repeats of its report."""
        return self._settings.period_us + self._endpoint.give_up_us

    def _drop_silent_children(self) -> None:
        now_us = self._endpoint.now_us
        for child, heard_us in list(self.position.heard_us.items()):
            if now_us < heard_us + self._silence_us:
                self._child_timer.by(heard_us + self._silence_us)
            elif self.position.is_locked(now_us):
                self._child_timer.by(now_us + self._endpoint.retry_us)
            else:
                self.position.drop_child(child)

    async def _transform(self) -> None:
        self._transforming, self.position.changed_below = True, False
        if not await self._try_local_moves():
            self.position.changed_below = True
        self._transforming = False

    async def _try_local_moves(self) -> bool:
        """Makes the best of the five transformations, if any gains. Returns False if something got in the way."""
        move, top = self._begin(), self.position.node
        children = list(move.known[top].children)
        if not await move.describe(children):
            return False
        if not await move.describe([below for child in children for below in move.known[child].children]):
            return False
        if not (tree := move.tree(top)):
            return False
        before = dict(tree.parent)
        await move.measure(pair for candidate in rules.local_moves(tree, top) for pair in candidate)
        run_to_end(rules.transform(tree, top))
        return tree.parent == before or await move.commit(before, tree)

    def _on_discover(self, sender: int, walk: Discover) -> None:
        endpoint, position = self._endpoint, self.position
        origin = walk.visited[0].node
        if origin == position.node:
            endpoint.spawn(self._swap(walk.visited[1:]))
            return
        neighbours = [*position.children, sender if position.parent is None else position.parent]
        ahead = rules.walk_on(neighbours, sender, endpoint.rng) if walk.hops_left else None
        onward = Discover(walk.hops_left - 1, [*walk.visited, position.describe()])
        endpoint.tell(origin if ahead is None else ahead, onward)

    async def _swap(self, visited: list[Description]) -> None:
        move, node, partner = self._begin(visited), self.position.node, visited[-1].node
        # The walk goes up to the common ancestor, and then down.
        top = next((here.node for here, ahead in pairwise(visited) if here.parent != ahead.node), partner)
        tree = move.tree(top)
        if not tree or node not in tree.parent or partner not in tree.parent:
            return
        if node in tree.path_up(partner) or partner in tree.path_up(node) or tree.parent[node] == tree.parent[partner]:
            return
        before = dict(tree.parent)
        await move.measure([(node, before[partner]), (partner, before[node])])
        rules.swap(tree, node, partner, top, self._settings.temperature, self._endpoint.rng)
        if tree.parent != before:
            await move.commit(before, tree)

    # Initialisation, joining and leaving.

    async def _initialise(self) -> None:
        """If this fails, or for those who come too late, the nodes join one by one."""
        self._applicants_ms = {}
        await self._endpoint.sleep(_GATHERING * self._endpoint.retry_us)
        move = self._begin()
        await move.describe(self._applicants_ms)
        nodes = [node for node in self._applicants_ms if node in move.known]
        if tree := move.tree(ROOT, nodes):
            distance_ms = {node: self._applicants_ms[node] for node in nodes}
            children = run_to_end(rules.fill_by_distance(ROOT, distance_ms, tree.fanouts, lambda _: nodes))
            links = [(child, parent) for parent, row in children.items() for child in row]
            await move.measure(links)
            for child, parent in links:
                if tree.linked(child, parent) and tree.has_room(parent) and tree.path_up(parent)[-1] == ROOT:
                    tree.apply([(child, parent)])
            await move.commit({}, tree)
        self._applicants_ms = None

    async def _apply(self) -> None:
        """Asks the root for a place in the initial tree for as long as it says to wait, and joins if none comes."""
        endpoint = self._endpoint
        if root_ms := await ping(endpoint, [ROOT]):
            while self.position.version == 0:
                answer = (await endpoint.ask({ROOT: JoinRequest(root_ms[ROOT])})).get(ROOT)
                if not (answer and answer.body):
                    break
                await endpoint.sleep(_GATHERING * endpoint.retry_us)
        await self._join(ROOT)

    async def _join(self, at: int) -> None:
        """Tries from `at` down, and from the root once `at` seems to be gone or cut off."""
        if self._joining:
            return
        self._joining = True
        for attempt in count():
            # A node that is leaving joins only to hand its children over.
            if self.position.parent is not None or (self._leaving and not self.position.children):
                break
            if not await self._try_to_join(at):
                at = ROOT
            if self.position.parent is None:
                await self._back_off(attempt)
        self._joining = False

    async def _try_to_join(self, start: int) -> bool:
        """Returns whether `start` is still a good place to try."""
        move, node = self._begin(), self.position.node
        path = [start]  # up to the root
        while await move.describe(path[-1:]) and (above := move.known[path[-1]].parent) is not None:
            if above in path or above == node:
                return False
            path.append(above)
        if path[-1] != ROOT or ROOT not in move.known:
            return False
        own = move.known[node].children
        at = start
        while True:
            if len(move.known[at].children) == move.known[at].fanout:
                await move.describe(move.known[at].children)
            # Only a node that brings a subtree could end up below itself, so only that locks the path from the root.
            tree = move.tree(ROOT if own else at, [node])
            if not tree or at not in tree.children:
                return False
            before = dict(tree.parent)
            below = run_to_end(rules.join_at(tree, node, at))
            if below is None:
                break
            at = below
        if node not in tree.parent:
            return False
        if len(tree.children[node]) > len(own) and tree.has_room(node):
            displaced = tree.children[node][-1]
            await move.measure((child, node) for child in tree.children[displaced])
            run_to_end(rules.take_over(tree, node, displaced))
        await move.commit(before, tree)
        return True

    async def _leave(self) -> None:
        for attempt in range(_LEAVE_ATTEMPTS):
            if await self._try_to_hand_over():
                break
            await self._back_off(attempt)
        self._endpoint.close()

    async def _try_to_hand_over(self) -> bool:
        """The best child takes this node's place, and the others are told to join below it."""
        move, node, parent = self._begin(), self.position.node, self.position.parent
        orphans = list(self.position.children)
        if parent is None:
            return not orphans and not self.position.is_locked(self._endpoint.now_us)
        if not await move.describe([parent, *orphans]):
            return False
        await move.measure([*((orphan, parent) for orphan in orphans), *combinations(orphans, 2)])
        tree = move.tree(parent)
        if not tree or node not in tree.parent:
            return False
        before = dict(tree.parent)
        for each in (node, *orphans):
            tree.cut(each)
        heir = run_to_end(rules.promote_heir(tree, parent, orphans))
        return await move.commit(before, tree, parent if heir is None else heir)
