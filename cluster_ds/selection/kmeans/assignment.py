"""The cheapest assignment of rows to clusters whose sizes have a floor and a cap.

This is a transportation problem, solved through its dual. Each cluster has a price, and each row
goes where cost plus price is least. That is optimal as soon as the sizes are within bounds, every
cluster with a positive price is at the cap, and every one with a negative price is at the floor.

A few vectorised sweeps bring the prices close. Successive shortest paths, on a graph of the
clusters rather than the rows, then move the last rows and make the result exact. A large problem is
solved only for the rows near a border between clusters, provided that the prices change too little
to move any other row.
"""

import itertools

import numpy as np
import torch

from cluster_ds.selection.kmeans.costs import Costs, LazyCosts, blocks_of, held_rows

_MAX_SWEEPS = 100
_FEW_ROWS = 1024

Bound = int | np.ndarray  # one size for all clusters, or one per cluster


def assign_clusters(
    costs: Costs, floor: Bound, cap: Bound, prices: np.ndarray | None = None
) -> tuple[torch.Tensor, np.ndarray]:
    """Returns each row's cluster, given its `costs`, and the final prices.

    Pass the prices to the next call as a warm start.
    """
    n_rows, k = costs.shape
    floor, cap = np.broadcast_to(floor, k), np.broadcast_to(cap, k)
    assert _is_feasible(floor, cap, n_rows)
    if k == 1:
        return torch.zeros(n_rows, dtype=torch.long, device=costs.device), np.zeros(1)
    prices = np.zeros(k) if prices is None else prices
    if n_rows > _FEW_ROWS and (solution := _assign_near_borders(costs, floor, cap, prices)):
        return solution
    if isinstance(costs, LazyCosts):
        costs = costs.points.costs(costs.centres)
    return _assign_all(costs, floor, cap, prices)


def cheapest_clusters(costs: Costs, prices: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """Returns each row's cheapest cluster at these prices, and its margin over the runner-up."""
    added = torch.from_numpy(prices).to(costs.device)
    # Small results that lay between the freed blocks would keep malloc from reusing those.
    clusters = torch.empty(costs.shape[0], dtype=torch.long, device=costs.device)
    margins, span = added.new_empty(costs.shape[0]), slice(0, 0)
    for block in blocks_of(costs):
        priced, span = block + added, slice(span.stop, span.stop + len(block))
        least, clusters[span] = priced.min(1)
        margins[span] = priced.scatter_(1, clusters[span, None], torch.inf).amin(1) - least
    return clusters, margins


def border_prices(costs: torch.Tensor, floor: int, cap: int) -> np.ndarray:
    """Returns optimal prices that put the borders between rows, for assigning new points.

    The prices from `assign_clusters` leave some rows exactly on a border.
    """
    clusters, k = assign_clusters(costs, floor, cap)[0], costs.size(1)
    extra = costs - costs.gather(1, clusters[:, None])
    # slack[a, b]: how far a's price may exceed b's before a row moves from a to b.
    slack = torch.stack([extra[clusters == a].amin(0) for a in range(k)]).cpu().numpy() + 1e-12
    for via in range(k):
        slack = np.minimum(slack, slack[:, via, None] + slack[via])
    return (slack.mean(1) - slack.mean(0)) / 2  # the middle of the extreme solutions


def _is_feasible(floor: np.ndarray, cap: np.ndarray, n_rows: int) -> bool:
    return bool(cap.min() >= 0 and floor.clip(min=0).sum() <= n_rows <= cap.sum())


def _assign_near_borders(
    costs: Costs, floor: np.ndarray, cap: np.ndarray, prices: np.ndarray
) -> tuple[torch.Tensor, np.ndarray] | None:
    """Solves only for the rows of smallest margin. Returns None if that may not be optimal."""
    (n_rows, k), (clusters, margins) = costs.shape, cheapest_clusters(costs, prices)
    sizes = torch.bincount(clusters, minlength=k).cpu().numpy()
    misplaced = int(np.abs(sizes - _quotas(sizes, floor, cap, prices)).sum())
    if not misplaced:
        return clusters, prices
    count = max(_FEW_ROWS // 4, min(4 * k * misplaced, held_rows(costs)))
    while count <= n_rows // 2:
        near_margins, near = margins.topk(count, largest=False, sorted=False)
        staying = sizes - torch.bincount(clusters[near], minlength=k).cpu().numpy()
        if _is_feasible(floor - staying, cap - staying, count):
            near_clusters, new_prices = _assign_all(
                costs[near], floor - staying, cap - staying, prices
            )
            if np.ptp(new_prices - prices) <= near_margins.max():
                return clusters.index_put_((near,), near_clusters), new_prices
        count *= 4 if count < held_rows(costs) // 2 else 2
    return None


def _quotas(
    sizes: np.ndarray, floor: np.ndarray, cap: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Returns the size that each cluster must have for its price to be optimal."""
    return np.where(prices > 0, cap, np.where(prices < 0, floor, sizes.clip(floor, cap)))


def _assign_all(
    costs: torch.Tensor, floor: np.ndarray, cap: np.ndarray, prices: np.ndarray
) -> tuple[torch.Tensor, np.ndarray]:
    flow, k = _Flow(costs, floor, cap, prices), len(prices)
    by_cluster = costs.T.contiguous()
    for _ in range(_MAX_SWEEPS):
        if flow.misplaced <= k:
            break
        swept = _Flow(costs, floor, cap, _sweep(by_cluster, floor, cap, flow.prices))
        stalled = swept.misplaced > flow.misplaced - k and swept.misplaced < flow.misplaced * 2
        flow = swept
        if stalled:
            break
    flow.settle()
    return flow.clusters, flow.prices


def _sweep(
    costs: torch.Tensor, floor: np.ndarray, cap: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Sets each price in turn so that its cluster's size is in bounds. `costs` is [k, rows]."""
    k, n_rows = costs.shape
    prices = prices.copy()
    earlier = torch.full_like(costs[0], torch.inf)
    later = [earlier]  # a stack of the least cost plus price among the later clusters
    for cluster in range(k - 1, 0, -1):
        later.append(torch.minimum(later[-1], costs[cluster] + prices[cluster]))
    for cluster in range(k):
        # The highest price at which each row would still choose this cluster.
        bids = torch.minimum(earlier, later.pop()) - costs[cluster]
        demand = int((bids > 0).sum())
        size = min(max(demand, int(floor[cluster])), int(cap[cluster]))
        prices[cluster] = 0.0
        if size != demand:
            lowest_in = bids.kthvalue(n_rows - size + 1).values if size else bids.max()
            highest_out = bids.kthvalue(max(1, n_rows - size)).values
            prices[cluster] = (lowest_in + highest_out).item() / 2
        earlier = torch.minimum(earlier, costs[cluster] + prices[cluster])
    return prices


class _Flow:
    """A min-cost flow problem, which starts with every row in its cheapest cluster.

    Nodes 0 to k − 1 are the clusters, and each has a quota: the size that its price requires. Node
    k is a sink. An edge to the sink raises a cluster's quota, and an edge from it lowers one.
    """

    def __init__(
        self, costs: torch.Tensor, floor: np.ndarray, cap: np.ndarray, prices: np.ndarray
    ) -> None:
        self.costs, self.floor, self.cap, self.prices = costs, floor, cap, prices
        self.k = len(prices)
        self.clusters = (costs + torch.from_numpy(prices).to(costs.device)).argmin(1)
        self.sizes = torch.bincount(self.clusters, minlength=self.k).cpu().numpy()
        self.quotas = _quotas(self.sizes, floor, cap, prices)

    @property
    def excess(self) -> np.ndarray:
        return np.append(self.sizes - self.quotas, self.quotas.sum() - len(self.clusters))

    @property
    def misplaced(self) -> int:
        return int(self.excess.clip(min=0).sum())

    def settle(self) -> None:
        """Moves rows along shortest paths until every cluster's size equals its quota."""
        sink = self.k
        potentials = np.append(self.prices, 0.0)
        edges = np.full((sink + 1, sink + 1), np.inf)
        # For each cluster: its rows, and the extra cost [rows, k] of moving each one elsewhere.
        exits: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
        stale = list(range(sink))
        while self.misplaced:
            for cluster in stale:
                members = (self.clusters == cluster).nonzero()[:, 0]
                member_costs = self.costs[members]
                exits[cluster] = members, member_costs - member_costs[:, cluster, None]
                cheapest = exits[cluster][1].amin(0).cpu().numpy() if len(members) else np.inf
                edges[cluster, :sink] = cheapest
            edges[:sink, sink] = np.where(self.quotas < self.cap, 0, np.inf)
            edges[sink, :sink] = np.where(self.quotas > self.floor, 0, np.inf)

            reduced = (edges + potentials - potentials[:, None]).clip(min=0)
            path, distances = _shortest_path(reduced, self.excess)
            potentials -= distances
            self._push(path, edges, exits)
            stale = [node for node in path if node != sink]
        self.prices = potentials[:sink] - potentials[sink]
        self.prices[(self.quotas > self.floor) & (self.quotas < self.cap)] = 0

    def _push(
        self,
        path: list[int],
        edges: np.ndarray,
        exits: dict[int, tuple[torch.Tensor, torch.Tensor]],
    ) -> None:
        """Moves rows along `path`. Rows of equal cost, such as duplicates, move together."""
        sink, excess = self.k, self.excess
        amount = min(excess[path[0]], -excess[path[-1]])
        tied = {}
        for source, target in itertools.pairwise(path):
            if target == sink:
                amount = min(amount, self.cap[source] - self.quotas[source])
            elif source == sink:
                amount = min(amount, self.quotas[target] - self.floor[target])
            else:
                members, added = exits[source]
                tied[source] = members[added[:, target] == edges[source, target]]
                amount = min(amount, len(tied[source]))
        for source, target in itertools.pairwise(path):
            if target == sink:
                self.quotas[source] += amount
            elif source == sink:
                self.quotas[target] -= amount
            else:
                self.clusters[tied[source][:amount]] = target
                self.sizes[source] -= amount
                self.sizes[target] += amount


def _shortest_path(edges: np.ndarray, excess: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Returns the shortest path from a node with a surplus to one with a deficit, by Dijkstra.

    Also returns every node's distance, capped at the length of the path.
    """
    distances = np.where(excess > 0, 0.0, np.inf)
    previous = np.full(len(edges), -1)
    done = np.zeros(len(edges), dtype=bool)
    while excess[node := int(np.where(done, np.inf, distances).argmin())] >= 0:
        assert not done[node], "the bounds cannot be met"
        done[node] = True
        through = distances[node] + edges[node]
        previous[through < distances] = node
        distances = np.minimum(distances, through)
    path = [node]
    while previous[path[-1]] >= 0:
        path.append(int(previous[path[-1]]))
    return path[::-1], distances.clip(max=distances[node])
