from .contact_trace import ContactTrace as ContactTrace
from .contacts import read_contacts as read_contacts
from .request_log import RequestLog as RequestLog
from .requests import read_requests as read_requests
