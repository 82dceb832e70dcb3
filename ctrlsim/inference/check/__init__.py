"""The stability check: step sizes, the certificate and the verdict."""
