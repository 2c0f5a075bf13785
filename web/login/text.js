// The login page's words. It cannot use the others, which are served only after a login.

export const en = {
  title: "Log in to meterhub",
  user: "User",
  password: "Password",
  submit: "Log in",
  wrong: "The user or the password is wrong.",
  slowed: "Too many attempts. Try again in {seconds} s.",
  unreachable: "The unit does not answer. Check the connection and try again.",
  failed: "The unit refused the login: {error}",
};

export const ru = {
  title: "Вход в meterhub",
  user: "Пользователь",
  password: "Пароль",
  submit: "Войти",
  wrong: "Неверное имя пользователя или пароль.",
  slowed: "Слишком много попыток. Повторите через {seconds} с.",
  unreachable: "УСПД не отвечает. Проверьте подключение и повторите.",
  failed: "УСПД отклонило вход: {error}",
};
