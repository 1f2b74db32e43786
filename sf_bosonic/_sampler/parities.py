"""Gaussian elimination modulo 2, with the bits of a whole number as a row."""

from __future__ import annotations

from collections.abc import Iterable


class Span:
    """The sums modulo 2 of the rows that have been added."""

    def __init__(self) -> None:
        # By highest column: the columns of a sum of rows, and the labels of the rows that it sums.
        self._sums: dict[int, tuple[int, int]] = {}

    def add(self, odd_columns: Iterable[int], label: int) -> list[int] | None:
        """Add a row. If it is a sum of earlier ones, return their labels instead."""
        left, members = sum(1 << column for column in odd_columns), 0
        while left.bit_length() in self._sums:
            columns, others = self._sums[left.bit_length()]
            left, members = left ^ columns, members ^ others
        if left:
            self._sums[left.bit_length()] = left, members | 1 << label
            return None
        labels = []
        while members:
            labels.append(members.bit_length() - 1)
            members ^= 1 << labels[-1]
        return labels
