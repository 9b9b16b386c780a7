"""Boards in the loop: serial links, virtual boards, clocks, faults and the verdict."""
