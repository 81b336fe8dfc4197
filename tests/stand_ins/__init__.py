"""Providers' real plugins and clients over services that live in this process.

None opens a connection. Each checks a request against what its provider declares, and takes its
answers and its errors from the provider's own client, schemas or documents.
"""

from stand_ins.amazon import BraketService
from stand_ins.ibm import IBMService, sampler_jobs, shots_in
from stand_ins.ionq import IonQService
from stand_ins.service import (
    AT_ONCE,
    FAILS_FREE,
    FAILS_LATE,
    SLOWLY,
    Fault,
    no_waiting,
    raises,
)

__all__ = [
    "AT_ONCE",
    "FAILS_FREE",
    "FAILS_LATE",
    "SLOWLY",
    "BraketService",
    "Fault",
    "IBMService",
    "IonQService",
    "no_waiting",
    "raises",
    "sampler_jobs",
    "shots_in",
]
