"""django-cacheops: a query is cached at one member, and its model saved at another. The arguments are their addresses."""

import subprocess
import sys
import tempfile

import django
from django.conf import settings


def set_up(address, database):
    settings.configure(
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "cacheops"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
        CACHEOPS_REDIS=f"redis://{address}",
        CACHEOPS={"auth.*": {"ops": "all", "timeout": 600}},
    )
    django.setup()


def rename(address, database):
    set_up(address, database)
    from django.contrib.auth.models import User

    user = User.objects.nocache().get(username="ada")
    user.first_name = "Augusta"
    user.save()


def check(one, other, database):
    set_up(one, database)
    from cacheops import cached_as, invalidate_model
    from django.contrib.auth.models import User
    from django.core.management import call_command
    from django.db import connection
    from django.test.utils import CaptureQueriesContext

    def read():
        with CaptureQueriesContext(connection) as queries:
            return User.objects.get(username="ada").first_name, len(queries)

    call_command("migrate", verbosity=0)
    User.objects.create(username="ada", first_name="Ada")
    count = cached_as(User)(lambda: User.objects.nocache().count())
    assert [read(), read(), count()] == [("Ada", 1), ("Ada", 0), 1]
    subprocess.run([sys.executable, __file__, "rename", other, database], check=True)
    assert [read(), read()] == [("Augusta", 1), ("Augusta", 0)]
    User.objects.create(username="mary")
    assert count() == 2 and read() == ("Augusta", 0)
    invalidate_model(User)
    assert read() == ("Augusta", 1)


if sys.argv[1] == "rename":
    rename(*sys.argv[2:])
else:
    with tempfile.NamedTemporaryFile() as file:
        check(*sys.argv[1:], file.name)
