from bcell._prediction.quantities.base import predict as predict  # TEMPORARY
