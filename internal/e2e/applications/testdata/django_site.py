"""A small site on Django's own auth, sessions, CSRF, messages and locale middleware.

Usage: django_site.py <port> <folder>. The folder holds the database and each member's report.
"""
import sys
import threading
from pathlib import Path

import django
from django.conf import settings

port, folder = int(sys.argv[1]), Path(sys.argv[2])

settings.configure(
    SECRET_KEY="only for tests",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    LOGIN_URL="/login",
    LOGIN_REDIRECT_URL="/account",
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.locale.LocaleMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    # cache_page then only labels its pages, so that each request that arrives is a render.
    CACHES={"default": {"BACKEND": "django.core.cache.backends.dummy.DummyCache"}},
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(folder / "db"),
                           "OPTIONS": {"timeout": 20}}},
    # The default hasher is slow by design.
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"loaders": [("django.template.loaders.locmem.Loader", {
            "registration/login.html": '<form method="post">{% csrf_token %}{{ form }}</form>',
            "contact.html": '<form method="post">{% csrf_token %}<input name="message"></form>',
        })]},
    }],
)
django.setup()

# These need the settings.
from django.contrib import messages
from django.contrib.auth import views as auth
from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import User
from django.core.management import call_command
from django.core.servers.basehttp import WSGIRequestHandler, run
from django.core.wsgi import get_wsgi_application
from django.http import FileResponse, HttpResponse
from django.shortcuts import redirect, render
from django.urls import path
from django.utils.translation import get_language
from django.views.decorators.cache import cache_control, cache_page
from django.views.decorators.http import condition
from django.views.i18n import set_language

renders = []


@cache_control(public=True, max_age=600)
def about(request):
    return HttpResponse("About us")


def notes(request):
    return "".join(f" ({message})" for message in messages.get_messages(request))


def greeting(request):
    renders.append(request.path)
    return HttpResponse(f"Hello in {get_language()} to {request.user.username or 'a guest'}{notes(request)}")


# This reads no session, so nothing adds Cookie to Vary.
@cache_page(600)
def terms(request):
    return HttpResponse(f"Terms in {get_language()}{notes(request)}")


@login_required
def account(request):
    return HttpResponse(f"Account of {request.user}")


@cache_control(max_age=60)
def contact(request):
    if "flash" in request.POST:
        messages.info(request, request.POST["flash"])
        return redirect("/home")
    if request.method == "POST":
        return HttpResponse(f"Thanks for {request.POST['message']}")
    return render(request, "contact.html")


# Reading the user is what adds Cookie to Vary. A 304 skips the view, and so lacks it.
@cache_control(max_age=600)
@condition(etag_func=lambda request: "first-edition")
def news(request):
    return HttpResponse(f"News in {get_language()} for {request.user.username or 'a guest'}")


@login_required
def report(request):
    return FileResponse(open(folder / f"{request.user}.txt", "rb"), as_attachment=True)


urlpatterns = [
    path("login", auth.LoginView.as_view()),
    path("logout", auth.LogoutView.as_view(next_page="/about")),
    path("about", about),
    path("home", cache_page(600)(greeting)),
    path("plain", greeting),
    path("terms", terms),
    path("language", set_language),
    path("account", account),
    path("contact", contact),
    path("news", news),
    path("report", report),
]


def with_controls(site):
    """Adds the test's controls, outside Django so that they change none of its headers."""
    gate = threading.Event()
    gate.set()
    held, statuses = [], []

    def hold():
        held.clear()
        gate.clear()

    def reset():
        statuses.clear()
        renders.clear()
        gate.set()

    controls = {
        "/control/hold": hold,
        "/control/held": lambda: len(held),
        "/control/release": gate.set,
        "/control/not-modified": lambda: statuses.count("304"),
        "/control/renders": lambda: len(renders),
        "/control/reset": reset,
    }

    def application(environ, start_response):
        control = controls.get(environ["PATH_INFO"])
        if control:
            start_response("200 OK", [])
            return [str(control()).encode()]

        def record(status, headers):
            statuses.append(status[:3])
            return start_response(status, headers)

        if not gate.is_set():
            held.append(environ["PATH_INFO"])
            gate.wait()
        return site(environ, record)

    return application


call_command("migrate", verbosity=0)
for name in "alice", "bob":
    User.objects.create_user(name, password=f"password of {name}")
# Otherwise each response on a reused connection waits 40 ms for an acknowledgement.
WSGIRequestHandler.disable_nagle_algorithm = True
run("127.0.0.1", port, with_controls(get_wsgi_application()), threading=True)
