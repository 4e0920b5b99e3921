"""Sauer's model written straight from its equations, one history at a time."""

import itertools

import numpy as np
from scipy import special, stats

K, B, M = np.array([(k, b, m) for m, b, k in itertools.product((0, 1), (0, 1), range(6))]).T
VOLUNTEERS, PART, FULL = np.isin(K, [1, 4, 5]), np.isin(K, [2, 4]), np.isin(K, [3, 5])


class Woman:
    def __init__(self, p, education, kind, ahead):
        self.p, self.education, self.kind, self.ahead = p, education, kind, ahead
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
        u = (
            np.r_[1, p["effort"]][K]
            * np.maximum(spend, 1) ** p["crra_exponent"]
            / p["crra_exponent"]
        )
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

    def menus(self, past):
        """The chance of each choice set."""
        last = past[-1] if len(past) else 0
        job = {0: self.p["full_time_offer"][0], 2: self.p["full_time_offer"][1]}.get(K[last], 1)
        suitor = 1 if M[last] else self.p["marriage_offer"]
        for f, m in itertools.product((0, 1), (0, 1)):
            yield (job if f else 1 - job) * (suitor if m else 1 - suitor), (f >= FULL) & (m >= M)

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

    def follow(self, choices, noise, temperature):
        """By age: her choice's log-probability averaged over shocks and given her own, and both wages."""
        found, effect, drift = [], 0, 0
        for a, choice in enumerate(choices):
            past, half = choices[:a], noise[a, 5:].reshape(-1, 5)
            if a and M[past[-1]]:
                drift = self.p["husband_persistence"] * drift + noise[a, 4]
            else:
                effect, drift = noise[a, 3:5]
            z, his = np.concatenate([half, -half]), self.husband(21 + a, effect, drift)
            v = self.utility(past, z, his)
            if a < 34:
                v += self.p["discount"] * np.array(
                    [self.expected(np.r_[past, j], effect, drift) for j in range(24)]
                )
            chance = sum(
                weight
                * special.softmax(np.where(allowed, v / temperature, -np.inf), axis=1)[:, choice]
                for weight, allowed in self.menus(past)
            )
            part, full = self.offers(past, z)
            wage = PART[choice] * part[0] + FULL[choice] * full[0]
            found.append((np.log(chance.mean()), np.log(chance[0]), wage, M[choice] * his))
        return np.array(found)


def report_matrix(p):
    matrix = np.repeat(p["stray_error"][[0, 1, 0, 1, 1, 1], None], 6, axis=1)
    matrix[1, 4] = matrix[3, 2] = matrix[4, 5] = p["employment_error"][0]
    matrix[5, 4] = p["employment_error"][1]
    np.fill_diagonal(matrix, 0)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def match(p, rows, choices, lives):
    """Equation 24's product for one woman's rows and one history."""
    total = 1.0
    for row in rows.itertuples():
        a, j = row.age - 21, choices[row.age - 21]
        for said, true, wrong in [
            (row.married, M[j], p["marriage_error"][M[j]]),
            (row.birth, B[j], p["birth_error"]),
        ]:
            total *= 1 if np.isnan(said) else 1 - wrong if said == true else wrong
        if not np.isnan(row.responded):
            young, old, *_ = Woman.family(choices[:a])
            who = [1, VOLUNTEERS[j], PART[j], FULL[j], M[j], young, old, row.interview_minutes]
            silent = special.expit(p["non_response"] @ who)
            total *= 1 - silent if row.responded else silent
        if not np.isnan(row.employment):
            total *= report_matrix(p)[K[j], int(row.employment) - 1]
        sds = p["wage_error_sd"][PART[j] + 2 * FULL[j]], p["husband_error_sd"][M[j]]
        for said, true, sd in zip((row.wage, row.husband_wage), lives[a, 2:], sds):
            total *= 1 if np.isnan(said) else stats.norm.pdf(np.log(said), true, sd) / said
    return total
