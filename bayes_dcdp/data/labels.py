"""What the value labels of Stata, SPSS, SAS and R say about a column's codes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.frames import without_blanks
from bayes_dcdp.data.labelled import LabelledArray
from bayes_dcdp.data.spelling import number_in, show, truth_of, unnumbered
from bayes_dcdp.data.tags import NO_TAG, TAG, Meaning

# These mark a missing answer wherever they stand in a label.
_PHRASES = re.compile(
    r"\b(?:(?:(?:do|does|did) ?n[o ]?t|can ?not|can ?t) "
    r"(?:know|remember|recall|answer|apply|respond|say|choose)"
    r"|no (?:answer|response|opinion|data|information)|non ?(?:response|interview)"
    r"|not (?:applicable|asked|answered|ascertained|ascertainable|interviewed|in (?:the )?universe)"
    r"|(?:prefers?|preferred|rather) not|(?:refused?|declined?) to (?:answer|say|state|respond)"
    r"|(?:valid|invalid|legitimate) skip|inapplicable|inap|iap|niu|dk|skipped on web"
    r"|keine angabe|weiss nicht|trifft nicht zu|ne sait pas|no sabe|no contesta)\b"
)
# These do so only on their own: "Missing teeth" and "Refused the offer" are answers.
_WORDS = re.compile(
    r"(?:(?:item|system|other|respondent|r|data|answer) )?"
    r"(?:refused?|refusal|ref|rf|declined|missing|unknown|unsure|skip|skipped|blank|na|n a|nap"
    r"|not (?:sure|known|stated|reported|available|specified|recorded)|undetermined|illegible"
    r"|out of universe|verweigert|refus)(?: (?:data|values?|answer|by respondent|vol))?"
)
_STARTS = {
    Meaning.YES: re.compile(r"(?:yes|ja|oui|s[iíì]|sim)\b"),
    Meaning.NO: re.compile(r"(?:no|nein|nee|non|não)\b"),
}


def with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """The same codes, each carrying its label."""
    labels = {code: str(label) for code, label in labels.items()}
    tags = np.array(list(zip(labels.values(), _meanings(labels))), dtype=TAG)
    which = pd.Index(list(labels), dtype=object).get_indexer(column.astype(object))
    if (which < 0).all():
        return column
    array = LabelledArray._from_sequence(without_blanks(column).to_numpy())
    array.tags = np.append(tags, NO_TAG)[np.where(array.isna(), -1, which)]
    return pd.Series(array, index=column.index, name=column.name)


def _words(label: str) -> str:
    return re.sub(r"[\W_]+", " ", unnumbered(label).casefold()).strip()


def is_no_answer(label: str) -> bool:
    """Whether it is "Don't know", "Refused" or one of their kin."""
    if _PHRASES.search(_words(label)) or _WORDS.fullmatch(_words(label)):
        return True
    parts = [_words(part) for part in re.split(r"(?i)[/,;:(]| or | - ", label)]
    return all(_WORDS.fullmatch(part) for part in parts if part) and any(parts)


def _meanings(labels: Mapping[Any, str]) -> list[Meaning]:
    words = [_words(label) for label in labels.values()]
    # Beside "Accepted", "Refused" is a decision.
    offer = any(word.startswith("accept") for word in words)
    meanings = [
        Meaning.NO_ANSWER
        if is_no_answer(label) and not (offer and word.startswith(("refus", "declin")))
        else Meaning.CATEGORY
        for label, word in zip(labels.values(), words)
    ]
    answers = [i for i, meaning in enumerate(meanings) if meaning == Meaning.CATEGORY]
    truths = {}
    for i in answers:
        if truth_of(words[i]) is not None:
            truths[i] = Meaning.YES if truth_of(words[i]) else Meaning.NO
        for meaning, start in _STARTS.items():
            # "Yes, married" is a yes only if "No, ..." is the one other answer.
            if (start.match if len(answers) == 2 else start.fullmatch)(words[i]):
                truths[i] = meaning
    if len(set(truths.values())) < 2:
        return meanings
    return [truths.get(i, meaning) for i, meaning in enumerate(meanings)]


def split_labels(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """A plain column of codes, and each cell's label and meaning."""
    if isinstance(column.array, LabelledArray):
        codes = pd.Series(column.array.codes, index=column.index, name=column.name)
        return codes, column.array.tags.copy()
    return column, np.full(len(column), NO_TAG)


def shown_cell(column: pd.Series, row: int) -> str:
    codes, tags = split_labels(column.iloc[[row]])
    label = tags["label"][0]
    return show(codes.iloc[0]) + ("" if label is None else f" labelled {label!r}")


def shared_labels(column: pd.Series) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """As `split_labels`, but a code typed into the column has the label that its like all have.

    The third array marks typed cells that could mean two things, such as 1 where 1 is "No".
    """
    codes, tags = split_labels(column)
    bare, doubtful = tags["meaning"] == Meaning.UNLABELLED, np.zeros(len(codes), dtype=bool)
    if bare.all() or not bare.any():
        return codes, tags, doubtful
    cells = pd.DataFrame({"code": codes.to_numpy(), "label": tags["label"]})
    known = cells[~bare].drop_duplicates()
    shared = known[known["code"].isin(cells["code"][bare])]
    for code, like in shared.groupby("code", sort=False):
        typed, tag = bare & (codes == code).to_numpy(), tags[like.index[0]]
        contrary = (code, tag["meaning"]) in [(0, Meaning.YES), (1, Meaning.NO)]
        if contrary or len(set(tags["meaning"][like.index])) > 1:
            doubtful |= typed
        elif len(like) == 1:
            tags[typed] = tag
    return codes, tags, doubtful


def numbers_meant(codes: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Yes and no as 1 and 0, whatever their codes; and the cells that this leaves without sense."""
    yes, no = tags["meaning"] == Meaning.YES, tags["meaning"] == Meaning.NO
    values = np.select([yes, no], [1.0, 0.0], codes)
    if not ((yes | no) & (values != codes)).any():
        return values, np.zeros(len(values), dtype=bool)
    typed = (tags["meaning"] == Meaning.UNLABELLED) & np.isin(values, [0, 1])
    return values, ~(yes | no | typed | np.isnan(values))


def labels_are_other_numbers(codes: np.ndarray, tags: np.ndarray) -> bool:
    """As after Stata's `encode` of a column of numbers, where code 1 may show as 1990."""
    named = tags["meaning"] == Meaning.CATEGORY
    pairs = pd.DataFrame({"code": codes[named], "label": tags["label"][named]}).drop_duplicates()
    shown = [number_in(label) for label in pairs["label"]]
    return None not in shown and shown != pairs["code"].tolist()
