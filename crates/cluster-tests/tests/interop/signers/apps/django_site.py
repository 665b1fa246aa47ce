"""A Django site with one user and the recipe's settings. Its argument is the address to listen on."""

import sys

import django
import settings as recipe
from django.conf import settings
from django.contrib import auth
from django.core.management import call_command
from django.http import HttpRequest, HttpResponse
from django.urls import path


class OneUserBackend:
    """Knows one user, so that the site needs no database."""

    def get_user(self, user_id: int) -> object:
        return auth.get_user_model()(pk=user_id, username="alice", password="unused")


def login(request: HttpRequest) -> HttpResponse:
    auth.login(request, OneUserBackend().get_user(1))
    return HttpResponse()


def account(request: HttpRequest) -> HttpResponse:
    return HttpResponse(status=200 if auth.get_user(request).is_authenticated else 401)


urlpatterns = [path("login", login), path("account", account)]

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    AUTHENTICATION_BACKENDS=["__main__.OneUserBackend"],
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    ROOT_URLCONF="__main__",
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    **{name: value for name, value in vars(recipe).items() if name.isupper()},
)
django.setup()
# This receiver would write the time of each login to a database.
auth.user_logged_in.disconnect(dispatch_uid="update_last_login")
call_command("runserver", sys.argv[1], use_reloader=False, skip_checks=True)
