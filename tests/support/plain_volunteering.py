"""Sauer's model written straight from its equations, one history at a time."""

import itertools

import numpy as np
from scipy import special, stats

B, M, K = np.array(list(itertools.product((0, 1), (0, 1), range(6)))).T
VOLUNTEERS, PART, FULL = np.isin(K, [1, 4, 5]), np.isin(K, [2, 4]), np.isin(K, [3, 5])


class Woman:
    """`ramp` is the floor's top for each child and for a birth, and its length as a share of it."""

    def __init__(self, p, education, kind, ahead, ramp=(0, 0, 1)):
        self.p, self.education, self.kind, self.ahead, self.ramp = p, education, kind, ahead, ramp
        self.cholesky = np.zeros((4, 4))
        self.cholesky[[0, 1, 1, 2, 2, 2, 3, 3], [0, 0, 1, 0, 1, 2, 2, 3]] = p["shock_cholesky"]

    def level(self, name, types=True):
        b = self.p[name]
        return b[0] + [0, b[1], b[2]][self.education] + ([0, *b[3:6]][self.kind] if types else 0)

    def offers(self, past, z):
        p, (xv, xp, xf) = self.p, (flag[past].sum() for flag in (VOLUNTEERS, PART, FULL))
        e, a, b = z[:, :4] @ self.cholesky.T, p["part_time_wage"], p["full_time_wage"]
        part = (
            self.level("part_time_wage")
            + p["volunteer_return_part_time"] * xv
            + a[6] * xp
            + a[7] * xp**2
            + a[8] * xf
        )
        full = (
            self.level("full_time_wage")
            + p["volunteer_return_full_time"] * xv
            + b[6] * xp
            + b[7] * xf
            + b[8] * xf**2
        )
        return part + e[:, 2], full + e[:, 3]

    def husband(self, age, effect, drift):
        b, sd = self.p["husband_wage"], self.p["husband_sd"]
        return (
            self.level("husband_wage", False)
            + b[3] * age
            + b[4] * age**2
            + sd[0] * effect
            + sd[1] * drift
        )

    @staticmethod
    def family(past):
        ages = len(past) - np.flatnonzero(B[past])
        duration = len(past) - 1 - np.flatnonzero(np.r_[0, M[past]] == 0)[-1] + 1
        return (ages <= 6).sum(), ((ages > 6) & (ages <= 18)).sum(), len(ages), duration

    def utility(self, past, z, his):
        """[draws, 24], given her past choices."""
        p, age, (young, old, n, duration) = self.p, 21 + len(past), self.family(past)
        part, full = (np.exp(w)[:, None] for w in self.offers(past, z))
        e, cost, glow, kids = (
            z[:, :4] @ self.cholesky.T,
            p["child_cost"],
            p["warm_glow"],
            p["children_utility"],
        )
        rate = np.where(PART, cost[2], np.where(FULL, cost[3], cost[1])) + VOLUNTEERS * cost[4]
        income = np.where(PART, part, np.where(FULL, full, p["benefit"])) + M * np.exp(
            np.reshape(his, (-1, 1))
        )
        spend = p["income_share"] ** M * (
            income - cost[0] * B - rate * (young + p["older_child_cost"] * old)
        )
        top = 1 + self.ramp[0] * (young + old) + self.ramp[1] * B
        height = np.clip(1 + (spend - top) / (self.ramp[2] * top), 0, 1)
        powered = 1 + (np.maximum(spend, top) ** p["crra_exponent"] - 1) * height
        u = np.r_[1, p["effort"]][K] * powered / p["crra_exponent"]
        u += VOLUNTEERS * (
            self.level("warm_glow", False)
            + glow[3] * age
            + glow[4] * young
            + glow[5] * old
            + e[:, [1]]
        )
        u += (
            M * p["marriage_duration"] * duration
            + (kids[0] + M * kids[2]) * n
            + (kids[1] + M * kids[3]) * n**2
        )
        return np.where(B & (age > 45), -np.inf, u + (K == 0) * e[:, [0]] + B * z[:, [4]])

    def menus(self, past, ratio=1):
        """The chance of each choice set, with a suitor's importance `ratio`."""
        last = past[-1] if len(past) else 0
        job = {0: self.p["full_time_offer"][0], 2: self.p["full_time_offer"][1]}.get(K[last], 1)
        offer = self.p["marriage_offer"]
        suitor = (0, 1) if M[last] else (1 - offer, offer * ratio)
        for f, m in itertools.product((0, 1), (0, 1)):
            yield (job if f else 1 - job) * suitor[m], (f >= FULL) & (m >= M)

    def expected(self, past, effect, drift):
        p, z, age = self.p, self.ahead, 21 + len(past)
        effect, drift = (
            (effect, p["husband_persistence"] * drift + z[:, 6]) if M[past[-1]] else z[:, 5:].T
        )
        _, _, n, duration = self.family(past)
        stocks = [flag[past].sum() + flag for flag in (VOLUNTEERS, PART, FULL)] + [
            M * (duration + 1),
            n + B,
        ]
        v = self.utility(past, z, self.husband(age, effect, drift)) + (age < 55) * p["discount"] * (
            p["future_value"] @ stocks
        )
        return sum(
            chance * v[:, allowed].max(axis=1).mean() for chance, allowed in self.menus(past)
        )

    def values(self, past, z, effect, drift):
        v = self.utility(past, z, self.husband(21 + len(past), effect, drift))
        if len(past) == 34:
            return v
        ahead = [self.expected(np.r_[past, j].astype(int), effect, drift) for j in range(24)]
        return v + self.p["discount"] * np.array(ahead)

    def next_husband(self, past, effect, drift, normals):
        if len(past) and M[past[-1]]:
            return effect, self.p["husband_persistence"] * drift + normals[1]
        return normals

    def live(self, noise):
        """By age, with the hard maximum: her choice and both log wages."""
        past, he, found = np.zeros(0, int), (0, 0), []
        for year in noise:
            z, last = year[None, :5], past[-1] if len(past) else 0
            he = self.next_husband(past, *he, year[5:7])
            job = year[7] < {0: self.p["full_time_offer"][0], 2: self.p["full_time_offer"][1]}.get(
                K[last], 1
            )
            suitor = M[last] or year[8] < self.p["marriage_offer"]
            j = np.where((job >= FULL) & (suitor >= M), self.values(past, z, *he), -np.inf).argmax()
            part, full = self.offers(past, z)
            his = M[j] * self.husband(21 + len(past), *he)
            found.append((j, PART[j] * part[0] + FULL[j] * full[0], his))
            past = np.r_[past, j]
        return np.array(found)

    def chances(self, past, shocks, he, temperature, ratio):
        """[draws, 24] given four shocks, with the offers and the shock to conceiving integrated."""
        v = self.values(past, np.column_stack([shocks, np.zeros(len(shocks))]), *he) / temperature
        found = np.zeros(v.shape)
        for weight, allowed in self.menus(past, ratio):
            without, having = (np.where(allowed & (b == B), v, -np.inf) for b in (0, 1))
            if 21 + len(past) > 45:
                found += weight * special.softmax(without, axis=1)
                continue
            gain = special.logsumexp(having, axis=1) - special.logsumexp(without, axis=1)
            conceives = stats.norm.cdf(
                temperature * gain / np.hypot(1, temperature * np.pi / 3**0.5)
            )[:, None]
            found += weight * (1 - conceives) * special.softmax(without, axis=1)
            found += weight * conceives * special.softmax(having, axis=1)
        return found

    def with_reports(self, row, past, shocks, he, temperature, ratio):
        """[24]: the chance of each choice and of a year's reports."""
        part, full = (offer[:, None] for offer in self.offers(past, shocks))
        his = M * self.husband(21 + len(past), *he)
        wage, family = PART * part + FULL * full, self.family(past)[:2]
        said = reports(self.p, row, np.arange(24), *family, wage, his)
        return (self.chances(past, shocks, he, temperature, ratio) * said).mean(axis=0)


def report_matrix(p):
    matrix = np.repeat(p["stray_error"][[0, 1, 0, 1, 1, 1], None], 6, axis=1)
    matrix[1, 4] = matrix[3, 2] = matrix[4, 5] = p["employment_error"][0]
    matrix[5, 4] = p["employment_error"][1]
    np.fill_diagonal(matrix, 0)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def reports(p, row, j, young, old, wage, his):
    """A year's factor in equation 24, given the choices j and the true log wages."""
    total = 1.0
    for said, true, wrong in [
        (row.married, M[j], p["marriage_error"][M[j]]),
        (row.birth, B[j], p["birth_error"]),
    ]:
        if not np.isnan(said):
            total = total * np.where(said == true, 1 - wrong, wrong)
    if not np.isnan(row.responded):
        who = 1, VOLUNTEERS[j], PART[j], FULL[j], M[j], young, old, row.interview_minutes
        silent = special.expit(p["non_response"] @ np.broadcast_arrays(*who))
        total = total * (1 - silent if row.responded else silent)
    if not np.isnan(row.employment):
        total = total * report_matrix(p)[K[j], int(row.employment) - 1]
    sds = p["wage_error_sd"][PART[j] + 2 * FULL[j]], p["husband_error_sd"][M[j]]
    for said, true, sd in zip((row.wage, row.husband_wage), (wage, his), sds):
        if not np.isnan(said):
            total = total * stats.norm.pdf(np.log(said), true, sd) / said
    return total
