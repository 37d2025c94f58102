"""WhatsApp, through Meta's Cloud API."""

from host.platforms.whatsapp.adapter import WhatsAppAdapter

__all__ = ["WhatsAppAdapter"]
